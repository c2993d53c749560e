// The server's longest step, in which no client is served, with one large WIN filter under full load.
import { fill } from '../support/fill.mjs';
import { count, ms } from '../support/rows.mjs';
import { empty, LOAD_CORE, pinSelf } from '../support/servers.mjs';
import { longestStep, startMetered } from '../support/stalls.mjs';

async function saveUnderLoad(server, items) {
  let saved = false;
  const saving = server.redis.save().finally(() => {
    saved = true;
  });
  const loading = async () => {
    while (!saved) await fill(server, items / 100);
  };
  await Promise.all([saving, loading()]);
}

export function measure({ sized, table }) {
  pinSelf(LOAD_CORE);
  const items = sized(50_000_000);
  return table([`At ${count(items)} items, during`, 'Longest step', "The server's CPU time"], {
    async steps() {
      const server = await startMetered();
      await fill(server, items / 25);
      await empty(server);
      const growth = await longestStep(server, () => fill(server, items));
      const snapshot = await longestStep(server, () => saveUnderLoad(server, items));
      // With a window as long as the fill took, full speed keeps about as many items in it.
      await empty(server);
      await server.redis.call('WIN.RESERVE', 'ids', 'WINDOW', `${Math.ceil(items / growth.result.rate)}s`);
      await fill(server, items);
      const expiry = await longestStep(server, () => fill(server, items));
      const steps = Object.entries({ growth, 'a snapshot': snapshot, expiry });
      return steps.map(([title, { wall, cpu }]) => [title, ms(wall), ms(cpu)]);
    },
  });
}
