// A backup and a restore of one large WIN filter, through the commands that a user runs.
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { fill } from '../support/fill.mjs';
import { count, mib, ms, short } from '../support/rows.mjs';
import { tempDir, untilSaved } from '../support/servers.mjs';
import { longestStep, startMetered } from '../support/stalls.mjs';
import { timed } from '../support/timed.mjs';

async function transferRow(server, verb, file, items) {
  const { result, wall } = await longestStep(server, () =>
    timed(verb, '--url', `redis://127.0.0.1:${server.port}`, file),
  );
  const speed = `${short(statSync(file).size / 1e6 / result.seconds)} MB/s`;
  return [`\`ebbd ${verb}\` of ${count(items)} WIN items`, speed, mib(result.resident), ms(wall)];
}

export function measure({ sized, table }) {
  return table(['Command', 'Rate', 'Its resident memory', "The server's longest step"], {
    async backup() {
      const [source, file, items] = [await startMetered(), join(tempDir(), 'backup'), sized(20_000_000)];
      await fill(source, items);
      await source.redis.call('WIN.ADD', 'ids', 'last');
      await untilSaved(source);
      const saved = await transferRow(source, 'backup', file, items);
      await source.stop();
      const target = await startMetered();
      const restored = await transferRow(target, 'restore', file, items);
      if ((await target.redis.call('WIN.CHECK', 'ids', 'last')) !== 1) throw new Error('the restore lost an item');
      return [saved, restored];
    },
  });
}
