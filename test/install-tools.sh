#!/usr/bin/env bash
# Installs the real programs that the tests and the benchmark drive, where they are missing.
set -euo pipefail
PATH="$PATH:/usr/sbin:/sbin"

missing=()
need() { command -v "$1" >/dev/null || missing+=("$2"); }
need redis-server redis-server
need redis-cli redis-tools
need redis-benchmark redis-tools
need nats-server nats-server
need prometheus-redis-exporter prometheus-redis-exporter
need openssl openssl
need git git
need curl curl
need awk mawk
need mlr miller
need /usr/bin/time time
need prlimit util-linux
need script bsdutils
need systemd-analyze systemd
/usr/bin/python3 -c 'import redis' 2>/dev/null || missing+=(python3-redis)
/usr/bin/python3 -c 'import django_redis' 2>/dev/null || missing+=(python3-django-redis)
ruby -r active_support -r redis -e '' 2>/dev/null || missing+=(ruby ruby-activesupport ruby-redis)
php --ri redis >/dev/null 2>&1 || missing+=(php-cli php-redis)
[ ${#missing[@]} -gt 0 ] || exit 0

give_up() {
  echo "The tests need these Debian packages, or their equivalents. Install them, then run this again:" >&2
  echo "  apt-get install ${missing[*]}" >&2
  exit 1
}
as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo -n "$@"; fi; }

echo "Installing ${missing[*]}"
command -v apt-get >/dev/null || give_up
as_root apt-get update -qq || true
as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null || give_up
