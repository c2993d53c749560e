import assert from 'node:assert/strict';
import { pino } from 'pino';
import RedisParser from 'redis-parser';
import { ALL_COMMANDS } from '../../protocol/commands.js';
import { FRAME_LIMITS, UNAUTHENTICATED_LIMITS } from '../../protocol/limits.js';
import { Frames } from '../../protocol/request.js';
import { RequestReader } from '../../protocol/request-reader.js';
import { ProtocolError } from '../../protocol/scanner.js';
import { BatchClock } from '../../server/keyspace/clock.js';
import { memoryBackend } from '../../server/keyspace/memory-backend.js';
import { MemoryBudget } from '../../server/memory/budget.js';
import { Dispatcher } from '../../server/pipeline/dispatcher.js';
import { Session } from '../../server/session/session.js';
import { User } from '../../server/session/users/user.js';
import { Users } from '../../server/session/users/users.js';
import { defaultSettings } from '../../server/settings.js';
import { SlowLog } from '../../server/stats/slow-log.js';
import { Stats } from '../../server/stats/stats.js';
import { FakeClock } from '../support/fake-clock.js';
import { bytesOfFrame, readAll } from '../support/frames.js';
import type { Random } from '../support/random.js';
import { frame } from '../support/raw-client.js';
import { inPieces, mutate } from './mutate.js';
import { optionWords } from './options.js';

const WORDS =
  'k j 0 1 -1 2 9223372036854775807 * [a- NX EX PXAT CAPACITY ERROR 1e-15 NONSCALING GT MATCH COUNT TYPE ID ITEMS NOCREATE get "\\x00"'.split(
    ' ',
  );
/** HELLO 3 is left out only because redis-parser, which checks the replies, reads RESP2 alone. */
const SPECS = ALL_COMMANDS.filter((spec) => spec.name !== 'hello');
const SETTINGS = defaultSettings();

function requestFor(random: Random) {
  if (random.below(8) === 0) return frame(random.pick(['MULTI', 'EXEC']));
  const { name, arity, family, operation } = random.pick(SPECS);
  const words = name.split('|');
  if (family) words.push(random.pick(['k', family]));
  if (operation === 'claim') words.push(random.pick(WORDS), ...random.pick([[], ['LEASE', '1s'], ['LEASE']]));
  if (['reserve', 'insert', 'claim'].includes(operation)) words.push(...optionWords(family, random));
  if (operation === 'insert' || operation === 'claim') words.push('ITEMS', 'x');
  while (words.length < Math.abs(arity) || random.below(arity < 0 ? 2 : 20) === 0) words.push(random.pick(WORDS));
  return random.below(4) === 0 ? `${words.join(' ')}\r\n` : frame(...words);
}

/** The requests in `chunks`, and the error that ended them. Each chunk is overwritten once read, as a socket's may be. */
function parse(chunks: Iterable<Buffer>, limits) {
  const [reader, request, frames] = [new RequestReader(), new Frames(), []];
  try {
    for (const chunk of chunks) {
      const borrowed = Buffer.from(chunk);
      reader.push(borrowed);
      for (const _each of readAll(reader, request, limits)) {
        assert.deepEqual(
          request.decode(),
          Array.from({ length: request.count }, (_, index) => request.text(index)),
        );
        frames.push(bytesOfFrame(request));
      }
      reader.keep();
      borrowed.fill(0);
    }
    return { frames, error: null };
  } catch (error) {
    if (!(error instanceof ProtocolError)) throw error;
    return { frames, error: error.message };
  }
}

async function execute(frames: Buffer[], random: Random) {
  const [clock, budget, logged] = [new BatchClock(new FakeClock()), new MemoryBudget(2 ** 23), []];
  const [user, backend] = [User.unrestricted(null), memoryBackend(clock, budget)];
  const peer = { host: 'a', address: 'a', localAddress: 'b', mayRun: true, finish() {}, onAuthenticationChange() {} };
  const session = new Session(1, peer, user);
  const dispatcher = new Dispatcher({
    backend,
    budget,
    clock,
    log: pino({ level: 'error' }, { write: (line) => logged.push(line) }),
    reclaimer: { makeHeadroom: () => true },
    users: new Users(new Map([[user.name, user]])),
    sessions: new Set([session]),
    settings: SETTINGS,
    slowLog: new SlowLog(0),
    stats: new Stats(),
    shutdown() {},
  });
  let replies = 0;
  const parser = new RedisParser({
    returnReply: () => replies++,
    returnError: () => replies++,
    returnFatalError: assert.fail,
  });
  const reader = new RequestReader();
  for (const frame of frames) {
    const silent = /^[^$]*\$8\r\nshutdown\r/i.test(frame.toString('latin1'));
    reader.push(frame);
    clock.source.advance(random.pick([0, 1, 1000]));
    clock.read();
    replies = 0;
    // A command that runs out of time on overdue work is given again, as a connection would give it.
    while ((await dispatcher.serve(session, reader, Number.POSITIVE_INFINITY)) === 'paused');
    session.replies.release((bytes, length) => !parser.execute(Buffer.from(bytes.subarray(0, length))));
    assert.deepEqual(logged, []);
    assert(replies === 1 || (silent && replies === 0));
  }
}

/** Bytes parse the same however they are cut, and each request that they hold gets one reply. */
export async function fuzzWire(random: Random) {
  const requests = Array.from({ length: 1 + random.below(12) }, () => Buffer.from(requestFor(random), 'latin1'));
  const bytes = Buffer.concat(requests.map((request) => (random.below(6) === 0 ? mutate(request, random) : request)));
  const limits = random.pick([FRAME_LIMITS, UNAUTHENTICATED_LIMITS]);
  const whole = parse([bytes], limits);
  assert.deepEqual(parse(inPieces(bytes, random, random.pick([1, 7, 100])), limits), whole);
  await execute(whole.frames, random);
  return whole.error ? 'refused' : 'parsed';
}
