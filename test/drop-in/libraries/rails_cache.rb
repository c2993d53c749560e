# Rails' cache store. For each port given, it prints a line of what the store answered.
require 'json'
require 'logger'
require 'active_support'
require 'active_support/cache'

ARGV.each do |port|
  # The store reports a server's error only here, and carries on.
  errors = []
  handler = ->(exception:, **) { errors << exception.message }
  cache = ActiveSupport::Cache.lookup_store(:redis_cache_store, url: "redis://127.0.0.1:#{port}/4", error_handler: handler)
  ran = 0
  cache.write_multi({ 'a' => 1, 'b' => [2] })
  answers = {
    written: %w[Zoë Max].map { |name| cache.write('event', { from: name }, unless_exist: true, expires_in: 600) },
    value: cache.read('event'),
    exist: [cache.exist?('event'), cache.exist?('missing')],
    fetched: Array.new(2) { cache.fetch('report', expires_in: 600) { "run #{ran += 1}" } },
    ran: ran,
    count: cache.increment('deliveries', 1, expires_in: 600),
    left: cache.decrement('credits', 2, expires_in: 600),
    read_multi: cache.read_multi('a', 'b', 'missing'),
    deleted: Array.new(2) { cache.delete('a') },
    errors: errors
  }
  puts JSON.generate(rails: answers)
end
