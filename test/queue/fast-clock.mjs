// Preloaded as fast-clock.mjs?speed=N&origin=MS, so that the default lease passes in a moment. All processes with one
// origin agree on the wall clock. SIGUSR2 puts this process's monotonic clock forward by `jump` milliseconds.
import { syncBuiltinESMExports } from 'node:module';
import timers from 'node:timers';

const { searchParams } = new URL(import.meta.url);
const [speed, origin, jump] = ['speed', 'origin', 'jump'].map((name) => Number(searchParams.get(name)));
const [wall, monotonic, { setTimeout }] = [Date.now, performance.now.bind(performance), timers];
let shift = 0;

Date.now = () => origin + (wall() - origin) * speed;
performance.now = () => monotonic() * speed + shift;
// Leases use this one. The global one, which the NATS client uses, keeps its pace.
timers.setTimeout = (run, milliseconds, ...rest) => setTimeout(run, milliseconds / speed, ...rest);
syncBuiltinESMExports();
process.on('SIGUSR2', () => {
  shift += jump;
});
