/**
 * The data commands of Redis and of its usual modules that ebbd does not serve. Their error has a code of its own, because
 * php-redis returns false for ERR, which a caller takes for "duplicate". What clients probe with on connecting, such as
 * ROLE and SENTINEL, is not listed, since they expect ERR for it.
 */
import { CommandError, quoted } from './errors.js';

const NAMES = new Set(
  `append getrange getset incrbyfloat lcs msetex msetnx setrange strlen substr digest
  bitcount bitfield bitfield_ro bitop bitpos getbit setbit pfadd pfcount pfmerge
  geoadd geodist geohash geopos georadius georadius_ro georadiusbymember georadiusbymember_ro geosearch geosearchstore
  hdel hexists hexpire hexpireat hexpiretime hget hgetall hgetdel hgetex hincrby hincrbyfloat hkeys hlen hmget hmset hpersist
  hpexpire hpexpireat hpexpiretime hpttl hrandfield hscan hset hsetex hsetnx hstrlen httl hvals
  blmove blmpop blpop brpop brpoplpush lindex linsert llen lmove lmpop lpop lpos lpush lpushx lrange lrem lset ltrim
  rpop rpoplpush rpush rpushx
  sdiff sdiffstore sinter sintercard sinterstore smembers smove spop srandmember sscan sunion sunionstore
  bzmpop bzpopmax bzpopmin zadd zcard zcount zdiff zdiffstore zincrby zinter zintercard zinterstore zlexcount zmpop zmscore
  zpopmax zpopmin zrandmember zrange zrangebylex zrangebyscore zrangestore zrank zrem zremrangebylex zremrangebyrank
  zremrangebyscore zrevrange zrevrangebylex zrevrangebyscore zrevrank zscan zscore zunion zunionstore
  xack xackdel xadd xautoclaim xclaim xdel xdelex xgroup xinfo xlen xpending xrange xread xreadgroup xrevrange xsetid xtrim
  psubscribe publish pubsub punsubscribe spublish ssubscribe subscribe sunsubscribe unsubscribe
  eval eval_ro evalsha evalsha_ro fcall fcall_ro function script watch unwatch wait waitaof
  copy dump migrate move object randomkey renamenx restore sort sort_ro swapdb touch
  cf.* cms.* ft.* json.* tdigest.* topk.* ts.*`.split(/\s+/),
);
const MAX_NAME_LENGTH = 32;

/** Gives the list's name for a command, or null. A module's commands share one, so no client can add to the names. */
export function unsupportedName(command: string): string | null {
  if (command.length > MAX_NAME_LENGTH) return null;
  const name = command.toLowerCase().replace(/\.\w+$/, '.*');
  return NAMES.has(name) ? name : null;
}

export function unknownCommandError(command: string): CommandError {
  const unknown = `unknown command ${quoted(command)}`;
  if (unsupportedName(command) === null) return new CommandError(unknown);
  return new CommandError(
    `${unknown}; ebbd is not a general Redis; see "Coming from Redis" in its manual (docs/coming-from-redis.md)`,
    'UNSUPPORTED',
  );
}
