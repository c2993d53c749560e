"""Django's cache on django-redis. For each port given, it prints a line of what the cache answered."""
import json
import sys

from django.conf import settings
from django.core.cache import caches

ports = sys.argv[1:]
settings.configure(
    CACHES={
        port: {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": f"redis://127.0.0.1:{port}/3"} for port in ports
    }
)

for port in ports:
    cache = caches[port]
    cache.set_many({"a": 1, "b": [2]}, 600)
    answers = {
        "added": [cache.add("event", {"from": name}, 600) for name in ("Zoë", "Max")],
        "value": cache.get("event"),
        "has_key": [cache.has_key("event"), cache.has_key("missing")],
        "expires": cache.touch("event", 900) and 600 < cache.ttl("event") <= 900,
        "get_many": cache.get_many(["a", "b", "missing"]),
        "deleted": [cache.delete("a"), cache.delete("a")],
    }
    print(json.dumps({"django": answers}))
