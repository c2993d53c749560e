import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { scrapeRightOf } from '../../server/monitoring/scrape-access.js';
import { User } from '../../server/session/users/user.js';
import { Users } from '../../server/session/users/users.js';
import { tempDir } from '../support/processes.js';
import { connect, launchServer } from '../support/servers.js';

const basic = (credentials) => ({ authorization: `Basic ${Buffer.from(credentials).toString('base64')}` });

async function get({ metricsPort }, headers = {}, path = '/metrics') {
  const response = await fetch(`http://127.0.0.1:${metricsPort}${path}`, { headers });
  return { status: response.status, text: await response.text(), asks: response.headers.get('www-authenticate') };
}

it("takes the server's password for the metrics, and none for the health checks", async () => {
  const password = 'pä:ss';
  const { server, port } = await launchServer({ metricsPort: 0, password });
  await connect(port, { password }).call('WIN.ADD', 'payroll', 'x');
  for (const headers of [
    {},
    basic('default:wrong'),
    basic(`nobody:${password}`),
    basic('default'),
    { authorization: 'Bearer x' },
  ]) {
    const refused = await get(server, headers);
    expect(refused).toEqual({
      status: 401,
      text: expect.stringMatching(/^give .*\n$/),
      asks: expect.stringMatching(/^Basic /),
    });
  }
  for (const name of ['default', ''])
    expect((await get(server, basic(`${name}:${password}`))).text).toContain('key="payroll"');
  for (const path of ['/livez', '/readyz']) expect((await get(server, {}, path)).status).toBe(200);
});

it('names filters only to a user with all keys, and follows a reload', async () => {
  const aclFile = join(tempDir(), 'users');
  const admin = 'user admin on >a ~* +@all\n';
  writeFileSync(aclFile, `${admin}user prometheus on >p ~*\nuser workers on >w ~orders:* +@all\n`);
  const { server, port } = await launchServer({ metricsPort: 0, aclFile });
  const redis = connect(port, { username: 'admin', password: 'a' });
  for (const key of ['payroll', 'a\u2028payroll', 'a\npayroll']) await redis.call('WIN.ADD', key, 'x');
  const [all, some] = await Promise.all([get(server, basic('prometheus:p')), get(server, basic('workers:w'))]);
  expect(all.text).toContain('key="payroll"');
  expect(some.text).toContain('\nebbd_filters 3\n');
  expect(some.text).not.toContain('payroll');
  writeFileSync(aclFile, admin);
  await server.reload();
  expect((await get(server, basic('prometheus:p'))).status).toBe(401);
});

it('names no filter where only a client certificate guards them, and counts wrong passwords as AUTH does', async () => {
  const users = new Users(new Map([['default', User.unrestricted(null)]]));
  const rightOf = (headers) =>
    scrapeRightOf({ headers, socket: { remoteAddress: '127.0.0.1' } }, { users, needsCertificate: true });
  expect([await rightOf({}), await rightOf(basic('default:anything'))]).toEqual(['totals', 'totals']);
  for (let guess = 0; guess < 3; guess++) expect(await rightOf(basic('admin:guess'))).toBe('none');
  expect(users.delayFor('127.0.0.1')).toBeGreaterThan(0);
});
