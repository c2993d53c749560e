import { expect, it } from 'vitest';
import { Commit } from '../../server/keyspace/commit.js';
import { ReplyQueue } from '../../server/session/replies.js';

/** A queue of the replies 1, 2, 3 ..., each waiting for its commit, if it has one. */
function queueOf(...commits) {
  const queue = new ReplyQueue();
  for (const [index, commit] of commits.entries()) {
    const start = queue.length;
    queue.integer(index + 1);
    if (commit) queue.hold(start, commit);
  }
  return queue;
}

function released(queue) {
  let sent = '';
  queue.release((bytes, length) => {
    sent += bytes.subarray(0, length);
    return true;
  });
  return sent;
}

it('holds back a reply, and all after it, until its commit settles', () => {
  const [first, second] = [new Commit(), new Commit()];
  const queue = queueOf(null, first, null, second);
  expect(released(queue)).toBe('');
  second.settle(null);
  expect(released(queue)).toBe('');
  first.settle(null);
  expect(released(queue)).toBe(':1\r\n:2\r\n:3\r\n:4\r\n');
});

it('gives one error for each reply whose commit failed', () => {
  const [good, bad] = [new Commit(), new Commit()];
  const queue = queueOf(good, bad, bad, null, bad);
  good.settle(null);
  expect(released(queue)).toBe(':1\r\n');
  bad.settle('MISCONF a\nb');
  expect(released(queue)).toBe('-MISCONF a b\r\n-MISCONF a b\r\n:4\r\n-MISCONF a b\r\n');
});

it('does not write over bytes that the socket still holds', () => {
  const queue = queueOf(null);
  const held = [];
  queue.release((bytes, length) => held.push(bytes.subarray(0, length)) === 0);
  queue.integer(7);
  expect([String(held[0]), released(queue)]).toEqual([':1\r\n', ':7\r\n']);
});
