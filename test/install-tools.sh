#!/usr/bin/env bash
# Installs the real programs that the tests and the benchmark drive, where they are missing.
set -euo pipefail
PATH="$PATH:/usr/sbin:/sbin"

missing=()
need() { command -v "$1" >/dev/null || missing+=("$2"); }
need redis-server redis-server
need redis-cli redis-tools
need redis-benchmark redis-tools
need prometheus-redis-exporter prometheus-redis-exporter
need prometheus prometheus
need openssl openssl
need git git
need curl curl
need awk mawk
need gawk gawk
need mlr miller
need /usr/bin/time time
need prlimit util-linux
need script bsdutils
need systemd-analyze systemd
/usr/bin/python3 -c 'import redis' 2>/dev/null || missing+=(python3-redis)
/usr/bin/python3 -c 'import django_redis' 2>/dev/null || missing+=(python3-django-redis)
ruby -r active_support -r redis -e '' 2>/dev/null || missing+=(ruby ruby-activesupport ruby-redis)
php --ri redis >/dev/null 2>&1 || missing+=(php-cli php-redis)
has_nats() { nats-server -v 2>/dev/null | grep -qE ' v(2\.[1-9][0-9]|[3-9])'; }
[ ${#missing[@]} -gt 0 ] || ! has_nats || exit 0

give_up() {
  echo "The tests need nats-server 2.10 or later, and these Debian packages or their equivalents. Install them, then run this again:" >&2
  echo "  apt-get install ${missing[*]}" >&2
  exit 1
}
as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo -n "$@"; fi; }

# Debian 12 has NATS 2.9. This takes the one file from Debian 13's package, and leaves the system's own sources as they are.
install_nats() {
  local dir mirror
  dir=$(mktemp -d) && chmod 755 "$dir" && mkdir -p "$dir/lists/partial" || return
  mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
  echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror trixie main" >"$dir/sources.list"
  local apt=(apt-get -qq -o "Dir::Etc::SourceList=$dir/sources.list" -o Dir::Etc::SourceParts=/dev/null
    -o "Dir::State::Lists=$dir/lists" -o "Dir::Cache=$dir" -o "APT::Sandbox::User=$(id -un)")
  (cd "$dir" && "${apt[@]}" update && "${apt[@]}" download nats-server && dpkg-deb -x nats-server_*.deb .) &&
    as_root install "$dir/usr/sbin/nats-server" /usr/local/bin/ && rm -r "$dir"
}

command -v apt-get >/dev/null || give_up
as_root apt-get update -qq || true
if [ ${#missing[@]} -gt 0 ]; then
  echo "Installing ${missing[*]}"
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null || give_up
  # Debian starts Prometheus as a service where systemd runs. The tests start their own.
  if [[ " ${missing[*]} " = *" prometheus "* && -d /run/systemd/system ]]; then as_root systemctl disable --now prometheus; fi
fi
has_nats || { echo 'Installing nats-server' && install_nats; } || give_up
