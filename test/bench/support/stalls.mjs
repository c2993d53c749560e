import { once } from 'node:events';
import { startEbbd } from './servers.mjs';

const METER = new URL('stall-meter.mjs', import.meta.url).href;

export const startMetered = () => startEbbd([], { preloads: [METER] });

async function askMeter({ child, closed, printed }, request) {
  child.send(request);
  const answer = await Promise.race([once(child, 'message'), closed.then(() => undefined)]);
  if (answer === undefined) throw new Error(`the server exited:\n${printed()}`);
  return answer[0];
}

/** The longest step of a metered server during `work`, as `wall` time and as its own `cpu` time, in ms. */
export async function longestStep(server, work) {
  await askMeter(server, 'start');
  const result = await work();
  return { ...(await askMeter(server, 'stop')), result };
}
