// Makes docs/charts/top.svg from the screen of `ebbd top`, on a server under a small load. Build first.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { stripVTControlCharacters } from 'node:util';
import { Redis } from 'ioredis';

const SECONDS = 20;
const env = { ...process.env, EBBD: fileURLToPath(new URL('../../dist/server/cli/main.js', import.meta.url)) };
const cwd = mkdtempSync(join(tmpdir(), 'ebbd-top-'));
const server = spawn(process.execPath, [env.EBBD, 'serve', '--port', '0', '--maxmemory', '256mb'], { cwd });
let log = '';
for (const output of [server.stdout, server.stderr]) output.on('data', (chunk) => (log += chunk));
while (!/listening on \S+:\d+/.test(log)) {
  if (server.exitCode !== null) throw new Error(log);
  await sleep(50);
}
const port = Number(/listening on \S+:(\d+)/.exec(log)[1]);
const redis = new Redis(port, '127.0.0.1');
await redis.call('win.reserve', 'clicks', 'WINDOW', '10m', 'ERROR', '0.000001');
await redis.call('win.reserve', 'orders', 'WINDOW', '1d');
await redis.call('win.reserve', 'webhooks:payments', 'WINDOW', '3d');
await redis.call('eval', 'return 1', 0).catch(() => undefined);

const top = spawn('script', ['-qec', `node "$EBBD" top --url redis://127.0.0.1:${port}`, '/dev/null'], { env });
let shown = '';
top.stdout.setEncoding('utf8').on('data', (text) => (shown += text));
for (let tick = 0; tick < SECONDS * 10; tick++) {
  const ids = (count, distinct) => Array.from({ length: count }, (_, n) => `${tick}:${n % distinct}`);
  const orders = Math.round(40 + 30 * Math.sin(tick / 20));
  await Promise.all([
    redis.call('win.madd', 'clicks', ...ids(400, 330)),
    ...ids(orders, orders - 2).map((id) => redis.call('win.add', 'orders', id)),
    redis.call('win.madd', 'webhooks:payments', ...ids(9, 8)),
    redis.sadd('crawled', ...ids(5, 3)),
    sleep(100),
  ]);
}
top.stdin.write('q');
await once(top, 'close');
redis.disconnect();
server.kill();
await once(server, 'close');
rmSync(cwd, { recursive: true });

const lines = stripVTControlCharacters(shown.split('\x1b[H').at(-1)).trimEnd().split('\r\n');
const texts = lines.map((line, row) => {
  const text = line.replaceAll('&', '&amp;').replaceAll('<', '&lt;');
  return `<text x="16" y="${28 + row * 19}" xml:space="preserve">${text}</text>`;
});
const height = lines.length * 19 + 26;
writeFileSync(
  new URL('../../docs/charts/top.svg', import.meta.url),
  `<svg xmlns="http://www.w3.org/2000/svg" width="710" height="${height}" font-family="Menlo, Consolas, 'DejaVu Sans Mono', monospace" font-size="14" fill="#e6edf3">
<title>ebbd top</title>
<rect width="710" height="${height}" rx="6" fill="#161b22"/>
${texts.join('\n')}
</svg>
`,
);
console.log(lines.join('\n'));
