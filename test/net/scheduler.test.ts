import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, it, onTestFinished, vi } from 'vitest';
import { Scheduler } from '../../server/net/scheduler.js';

it('takes busy connections in turn, and lets a newcomer in before they finish', async () => {
  let now = 1;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now);
  onTestFinished(() => clock.mockRestore());
  const scheduler = new Scheduler();
  let order = '';
  const submit = (name, slices) => {
    const run = (deadline) => {
      now = deadline;
      order += name;
      return order.split(name).length <= slices;
    };
    scheduler.submit({ run }, now);
  };
  submit('a', 10);
  submit('b', 10);
  await nextTurn();
  submit('p', 1);
  for (let turn = 0; turn < 20; turn++) await nextTurn();
  expect(order.replace('p', '')).toBe('ab'.repeat(10));
  expect(order).toMatch(/^[ab]{2,6}p/);
});

it('holds requests while each turn brings a new connection, but not for long', async () => {
  let now = 1;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now);
  onTestFinished(() => clock.mockRestore());
  const scheduler = new Scheduler();
  const ranAt = [];
  const task = { run: () => void ranAt.push(now) };
  for (; now <= 20; now++) {
    scheduler.noteAccepted(now);
    scheduler.submit(task, now);
    await nextTurn();
  }
  expect(ranAt).toEqual([16, 17, 18, 19, 20]);

  // A lone connection holds requests for two empty turns.
  now = 100;
  scheduler.noteAccepted(now);
  scheduler.submit(task, now);
  await nextTurn();
  expect(ranAt.at(-1)).toBe(20);
  await nextTurn();
  expect(ranAt.at(-1)).toBe(100);
});

it('keeps each turn short, and gives waiting connections their share though other work has used up the turn', async () => {
  let now = 1;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now);
  onTestFinished(() => clock.mockRestore());
  const scheduler = new Scheduler();
  let ran = 0;
  const run = () => {
    now += 0.25;
    ran++;
    return false;
  };
  for (let connection = 0; connection < 20; connection++) scheduler.submit({ run }, now);
  const ranByTurn = [];
  for (let turn = 0; turn < 4; turn++) {
    await nextTurn();
    ranByTurn.push(ran);
    now += 5;
  }
  expect(ranByTurn).toEqual([4, 7, 10, 13]);
});
