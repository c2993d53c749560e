import { expect, test } from 'vitest';
import { checkHistory, type Fault, NO_VIOLATIONS } from './history.js';

const LEASE_MS = 1000;

/** A request of worker 1 or 2 about the one item. Each worker has one token. */
function asks(worker: number, command: string, answer: string, sentAt: number, more = {}) {
  const token = command === 'done' ? undefined : `token-${worker}`;
  return { command, key: 'key', item: 'id', token, ports: `${worker}`, sentAt, endedAt: sentAt + 1, answer, ...more };
}

const notes = (worker: number, type: string, at: number) => ({ type, worker, at, item: 'id', call: `${worker}` });
const starts = (worker: number, at: number) => [asks(worker, 'claim', 'claimed', at), notes(worker, 'started', at + 2)];
const ends = (worker: number, at: number) => [
  notes(worker, 'finished', at),
  asks(worker, 'done', '1', at + 1),
  notes(worker, 'returned', at + 3),
];
const handles = (worker: number, at: number) => [...starts(worker, at), ...ends(worker, at + 10)];
const fault = (from: number, to: number, victim: Partial<Fault>) => ({ name: 'the fault', from, to, ...victim });

function check(entries) {
  const connections = [1, 2].map((worker) => ({ type: 'connected', worker, at: 0, ports: `${worker}` }));
  const having = (field: string) => [...connections, ...entries].filter((entry) => field in entry);
  const parts = {
    events: having('type'),
    traffic: having('command'),
    faults: having('name'),
    pauses: having('pause').map(({ pause }) => pause),
  };
  return checkHistory({ leaseMs: LEASE_MS, items: ['id'], ...parts });
}

/** Worker 1 never renews, and worker 2 takes over. */
const TAKEOVER = [...starts(1, 0), ...handles(2, 1100)];
const TIMEOUT = { ...notes(1, 'aborted', 50), code: 'TIMEOUT' };
const pausesFrom = (...times: number[]) => times.map((at) => ({ pause: fault(at, at + 200, { worker: 1 }) }));
const RENEWED_ONCE = [...starts(1, 0), asks(1, 'claim', 'claimed', 500), ...handles(2, 1600)];

test.each([
  ['one handling', [...handles(1, 0), asks(2, 'claim', 'done', 20), notes(2, 'returned', 22)], undefined],
  ['a throw', [...starts(1, 0), notes(1, 'threw', 5), asks(1, 'release', '1', 6), ...handles(2, 10)], 'the work threw'],
  ['a message that is set aside', [...starts(1, 0), notes(1, 'threw', 5), notes(1, 'set aside', 6)], undefined],
  ['work that is out of time', [...TAKEOVER, TIMEOUT, fault(40, 60, { worker: 1 })], 'the fault'],
  ['a dead worker', [...TAKEOVER, fault(100, Number.POSITIVE_INFINITY, { worker: 1 })], 'the fault'],
  ['a paused worker', [...TAKEOVER, { pause: fault(100, 1050, { worker: 1 }) }], 'the fault'],
  ['short pauses that add up', [...TAKEOVER, ...pausesFrom(300, 500, 750)], 'many short delays'],
  ['a dead server', [...TAKEOVER, fault(100, 1050, { keys: ['key'] })], 'the fault'],
  [
    'a renewal with no answer',
    [...TAKEOVER, asks(1, 'claim', undefined, 300, { endedAt: 1050 })],
    'the server stalled',
  ],
])('the checker accepts %s', (_name, entries, cause) => {
  expect(check(entries)).toEqual({ violations: NO_VIOLATIONS, causes: cause ? { [cause]: 1 } : {} });
});

test.each([
  ['work that never finished', ['lost'], starts(1, 0)],
  ['a return during the work', ['acknowledgedEarly'], [...handles(1, 0), notes(2, 'returned', 5)]],
  [
    'a return for a bad message',
    ['acknowledgedEarly'],
    [...starts(1, 0), notes(1, 'set aside', 6), notes(2, 'returned', 7)],
  ],
  ['a timeout before its time', ['unexplained'], [...TAKEOVER, TIMEOUT]],
  ['work after busy', ['unclaimed'], [...handles(1, 0), asks(2, 'claim', 'busy', 3), notes(2, 'started', 5)]],
  ['two runs under one claim', ['unclaimed'], [...handles(1, 0), { ...notes(1, 'started', 5), call: 'twin' }]],
  ['a takeover with no fault', ['unexplained'], TAKEOVER],
  ['a fault of another worker', ['unexplained'], [...TAKEOVER, fault(100, 1050, { worker: 2 })]],
  ['a pause of another worker', ['unexplained'], [...TAKEOVER, { pause: fault(100, 1050, { worker: 2 }) }]],
  ['a stall on another connection', ['unexplained'], [...TAKEOVER, asks(2, 'claim', 'busy', 300, { endedAt: 1050 })]],
  ['short pauses at one time', ['unexplained'], [...TAKEOVER, ...pausesFrom(300, 310, 320)]],
  ['a fault of another key', ['unexplained'], [...TAKEOVER, fault(100, 1050, { keys: ['other'] })]],
  ['a fault after the lease', ['unexplained'], [...TAKEOVER, fault(1000, 5000, { worker: 1 })]],
  ['a fault too short to matter', ['unexplained'], [...TAKEOVER, fault(100, 200, { worker: 1 })]],
  ['a fault that the lease outlived', ['unexplained'], [...RENEWED_ONCE, fault(10, 490, { worker: 1 })]],
  ['giving up after a cut', ['unexplained'], [...TAKEOVER, asks(1, 'claim', 'claimed', 50, { cut: true })]],
  [
    'a fault after the return',
    ['unexplained'],
    [...TAKEOVER, notes(1, 'finished', 5), notes(1, 'returned', 6), fault(100, 1050, { worker: 1 })],
  ],
  ['a second claim within the lease', ['heldTwice'], [...handles(1, 0), asks(2, 'claim', 'claimed', 5)]],
  [
    'a takeover within a renewed lease',
    ['heldTwice'],
    [...TAKEOVER, asks(1, 'claim', 'claimed', 500), fault(600, 5000, { worker: 1 })],
  ],
  [
    "a claim after a stranger's release",
    ['heldTwice'],
    [...handles(1, 0), asks(2, 'release', '1', 3), asks(2, 'claim', 'claimed', 5)],
  ],
  ['a claim of a done item', ['forgotten'], [...handles(1, 0), asks(2, 'claim', 'claimed', 2000)]],
  ['a second run of a done item', ['unexplained', 'forgotten'], [...handles(1, 0), ...handles(2, 2000)]],
])('the checker refuses %s', (_name, rules, entries) => {
  const broken = Object.fromEntries(rules.map((rule) => [rule, ['id']]));
  expect(check(entries).violations).toEqual({ ...NO_VIOLATIONS, ...broken });
});
