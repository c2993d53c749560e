import { expect, it } from 'vitest';
import { freePort } from '../support/ports.js';
import { Child, until } from '../support/processes.js';
import { launchRaw } from '../support/raw-client.js';

it('is scraped by prometheus-redis-exporter with no error, and gives it command rates', async () => {
  const { client, port } = await launchRaw();
  await client.pipeline('WIN.ADD k a', 'WIN.ADD k b', 'WIN.ADD k c');
  const address = `127.0.0.1:${await freePort()}`;
  const args = ['-redis.addr', `redis://127.0.0.1:${port}`, '-web.listen-address', address];
  const exporter = new Child('prometheus-redis-exporter', args);
  const scrape = () => fetch(`http://${address}/metrics`).then((response) => response.text());
  const metrics = await until(() => scrape().catch(() => null));

  expect(metrics).toMatch(/^redis_up 1$/m);
  expect(metrics).toMatch(/^redis_exporter_last_scrape_error\{err=""\} 0$/m);
  expect(metrics).toMatch(/^redis_commands_total\{cmd="win.add"\} 3$/m);
  expect(Number(/^redis_commands_duration_seconds_total\{cmd="win.add"\} (\S+)$/m.exec(metrics)[1])).toBeGreaterThan(0);
  expect(await client.ask('INFO errorstats')).not.toContain('errorstat_');
  expect(exporter.stdout + exporter.stderr).not.toContain('level=error');
});
