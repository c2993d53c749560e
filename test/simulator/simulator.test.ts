// The machine replaces modules of the server, so it is loaded first.
import './machine.js';
import { expect, it } from 'vitest';
import { tempDir } from '../support/processes.js';
import { UNACCOUNTED } from './commands.js';
import { Simulation } from './simulation.js';

const { SIMULATOR_EVENTS, SIMULATOR_SEED } = process.env;
/** With a seed alone, only that history is run. */
const EVENTS = Number(SIMULATOR_EVENTS ?? (SIMULATOR_SEED ? 1 : 300));
const FIRST_SEED = Number(SIMULATOR_SEED ?? 1);

it('keeps every promise through crashes, disk faults and restores', { timeout: 120_000 + EVENTS * 200 }, async () => {
  const dir = tempDir();
  const totals = { crashes: 0, faults: 0, restores: 0, commands: 0 };
  let seed = FIRST_SEED;
  for (; totals.crashes + totals.faults + totals.restores < EVENTS; seed++) {
    const { counts } = await new Simulation(seed, dir).run();
    for (const name in totals) totals[name] += counts[name];
  }
  const { crashes, faults, restores, commands } = totals;
  const summary = `${crashes} crashes, ${faults} disk faults, ${restores} restores, ${commands} commands`;
  if (SIMULATOR_EVENTS) process.stdout.write(`Seeds ${FIRST_SEED} to ${seed - 1}: ${summary}\n`);
  expect(commands).toBeGreaterThan(0);
});

it('has a model for each command, or excludes it by name', () => {
  expect(UNACCOUNTED).toEqual([]);
});

it('repeats a history from its seed', async () => {
  const run = async () => (await new Simulation(2, tempDir()).run()).trace;
  expect(await run()).toEqual(await run());
});

it.each(['file syncs', 'directory syncs'] as const)('catches a disk that ignores %s', async (ignores) => {
  const run = async () => {
    for (let seed = 1; seed <= 10; seed++) await new Simulation(seed, tempDir(), ignores).run();
  };
  await expect(run()).rejects.toThrow(/^the server (cannot start|is in no state that is allowed)/);
});
