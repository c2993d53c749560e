import { createHash } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { connect } from '../../client/index.js';
import { parseAclFile } from '../../server/session/users/acl-file.js';
import { Users } from '../../server/session/users/users.js';
import { keyInGroup } from '../support/cluster.js';
import { startNats } from '../support/nats.js';
import { runEbbd, tempDir, until } from '../support/processes.js';
import { launchRaw, RawClient, refusal } from '../support/raw-client.js';
import { launchServer, spawnServer } from '../support/servers.js';

const ADMIN = 'user admin on >admin-secret allkeys allcommands';
const WORKERS = 'user workers on >old-secret ~orders:* ~job-? +@all -@dangerous';
const NOPERM = refusal(/^NOPERM /);

function aclFile(...lines) {
  const path = join(tempDir(), 'users.acl');
  const write = (...next) => writeFileSync(path, next.join('\n'));
  write(...lines);
  return { path, write };
}

async function logIn(port, name, password) {
  const client = await RawClient.open(port);
  expect(await client.call('AUTH', name, password)).toBe('OK');
  return client;
}

async function setUp() {
  const { path, write } = aclFile(ADMIN, WORKERS);
  const { port } = await launchServer({ aclFile: path });
  const [admin, worker] = [await logIn(port, 'admin', 'admin-secret'), await logIn(port, 'workers', 'old-secret')];
  return { port, write, admin, worker };
}

describe('a user with limited rights', () => {
  it('may use its own keys and no others, alone and in every kind of batch', async () => {
    const { admin, worker } = await setUp();
    await admin.pipeline('WIN.ADD secret x', 'WIN.ADD orders:1 old');
    const keys = ['orders:1', 'secret', 'job-1', 'job-12', 'orders', 'orders:1', 'new'];
    const answers = (own) => [own[0], NOPERM, own[1], NOPERM, NOPERM, own[2], NOPERM];
    const each = (form, list = keys) => worker.pipeline(...list.map((key) => form.replace('%', key)));
    expect(await each('WIN.ADD % a')).toEqual(answers([1, 1, 0]));
    expect(await each('WIN.CHECK % x')).toEqual(answers([0, 0, 0]));
    expect(await each('WIN.INSERT % ITEMS b')).toEqual(answers([[1], [1], [0]]));
    expect(await each('WIN.CLAIM % t ITEMS a')).toEqual(answers([['done'], ['done'], ['done']]));
    expect(await each('WIN.ADD % c', ['secret', 'secret', 'secret'])).toEqual([NOPERM, NOPERM, NOPERM]);
    expect(await each('WIN.ADD % c', ['secret', 'orders:1'])).toEqual([NOPERM, 1]);
    for (const line of [
      'DEL orders:1 secret',
      'RENAME orders:1 secret',
      'RENAME secret orders:2',
      'MEMORY USAGE secret',
    ])
      expect(await worker.ask(line), line).toEqual(NOPERM);
    expect(await admin.pipeline('WIN.MCHECK secret x a b c', 'DBSIZE')).toEqual([[1, 0, 0, 0], 3]);
  });

  it('may not make a filter forget, or stop the server', async () => {
    const { worker } = await setUp();
    const lines = [
      'WIN.CLEAR orders:1',
      'DBF.DECAY orders:1',
      'SBF.STOPDECAY orders:1',
      'FLUSHALL',
      'SHUTDOWN',
      'ACL LOAD',
    ];
    expect(await worker.pipeline(...lines, 'ACL WHOAMI')).toEqual([...lines.map(() => NOPERM), 'workers']);
  });

  it('sees only its own keys in KEYS and SCAN', async () => {
    const { admin, worker, write } = await setUp();
    write(ADMIN, `${WORKERS} +keys`);
    await admin.pipeline('ACL LOAD', 'WIN.ADD secret x', 'WIN.ADD orders:1 x', 'WIN.ADD job-1 x');
    expect(await worker.pipeline('KEYS *', 'SCAN 0', 'SCAN 0 MATCH s*')).toEqual([
      ['orders:1', 'job-1'],
      ['0', ['orders:1', 'job-1']],
      ['0', []],
    ]);
  });

  it('is checked as a command is queued, and again as it runs', async () => {
    const { admin, worker, write } = await setUp();
    expect(await worker.pipeline('MULTI', 'WIN.ADD orders:1 a', 'WIN.ADD secret a', 'EXEC')).toEqual([
      'OK',
      'QUEUED',
      NOPERM,
      refusal(/^EXECABORT/),
    ]);
    const checks = ['WIN.CHECK orders:1 a', 'WIN.CHECK orders:1 b'];
    await worker.pipeline('MULTI', 'WIN.ADD orders:1 a', 'WIN.ADD job-1 a', ...checks);
    write(ADMIN, 'user workers on >old-secret ~job-? +@all');
    await admin.ask('ACL LOAD');
    expect(await worker.ask('EXEC')).toEqual([NOPERM, 1, NOPERM, NOPERM]);
  });

  it('is checked on every node of a cluster, where the typed client finds its way without INFO', async () => {
    const { path } = aclFile('user default on >node-secret allkeys allcommands', WORKERS.replace('orders:*', '*:mine'));
    const nats = await startNats();
    const args = ['--nats', nats.url, '--groups', '4', '--acl-file', path];
    const nodes = [await spawnServer(args), await spawnServer(args)];
    const warn = vi.spyOn(console, 'warn');
    const ebb = connect(`redis://127.0.0.1:${nodes[0].port}`, {
      username: 'workers',
      password: 'old-secret',
      timeout: '30s',
    });
    onTestFinished(() => ebb.close());
    for (const group of [0, 1, 2, 3]) {
      const tag = `{${keyInGroup(group, 4)}}`;
      expect(await ebb.window(`${tag}:mine`).add('a')).toBe(true);
      await expect(ebb.window(`${tag}:theirs`).add('a')).rejects.toMatchObject({ code: 'NOPERM' });
    }
    expect(warn).not.toHaveBeenCalled();
  });
});

describe('the default user', () => {
  it("is off if there is no password, and otherwise has the server's", async () => {
    const { path } = aclFile(ADMIN);
    const { client } = await launchRaw({ aclFile: path });
    expect(await client.pipeline('PING', 'AUTH x', 'AUTH default x')).toEqual([
      refusal(/^NOAUTH/),
      refusal(/^WRONGPASS/),
      refusal(/^WRONGPASS/),
    ]);
    const other = (await launchRaw({ aclFile: path, password: 'p' })).client;
    expect(await other.pipeline('AUTH p', 'ACL WHOAMI', 'FLUSHALL')).toEqual(['OK', 'default', 'OK']);
  });

  it('follows its line, if it has one', async () => {
    const { client } = await launchRaw({ aclFile: aclFile('user default on >q +ping').path, password: 'p' });
    expect(await client.pipeline('AUTH p', 'AUTH q', 'PING', 'DBSIZE')).toEqual([
      refusal('WRONGPASS'),
      'OK',
      'PONG',
      NOPERM,
    ]);
  });
});

describe('the file', () => {
  const digest = createHash('sha256').update('pässword').digest('hex');
  const text = `# Users\n\n  USER\tone ON >pässword ~* &* +@ALL  \nuser two on #${digest} sanitize-payload skip-sanitize-payload resetchannels allcommands\n`;

  it.each([
    ['LF', Buffer.from(text)],
    ['CRLF and a byte-order mark', Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`)],
    ['CR', Buffer.from(text.replaceAll('\n', '\r'))],
    ['UTF-16', Buffer.from(`\ufeff${text}`, 'utf16le')],
  ])('may be saved with %s', async (_form, bytes) => {
    const { path } = aclFile();
    writeFileSync(path, bytes);
    const { client } = await launchRaw({ aclFile: path });
    const password = Buffer.from('pässword').toString('latin1');
    expect(await client.pipeline(`AUTH one ${password}`, `AUTH two ${password}`, 'ACL WHOAMI')).toEqual([
      'OK',
      'OK',
      'two',
    ]);
  });

  it.each([
    ['user a on hunter2', 'line 2, word 4: ebbd does not know this rule'],
    ['user a on >x nopass', 'line 2, word 5: ebbd does not know this rule'],
    ['user a on >x %R~hunter2', 'line 2, word 5: ebbd does not know this rule'],
    ['user a on >x +hunter2', 'line 2, word 5: ebbd has no such command'],
    ['user a on >x -@hunter2', 'line 2, word 5: there is no such category'],
    ['user a on #hunter2', 'line 2, word 4: # must be followed by a SHA-256 digest'],
    ['user a on >', 'line 2, word 4: the password is empty'],
    ['user >hunter2 on', 'line 2: a name has'],
    ['hunter2', 'line 2 must begin with the word user'],
    ['user admin on >hunter2', 'line 2 names a user that an earlier line has'],
  ])('is refused for %j, by its line and without its words', (line, message) => {
    const parse = () => parseAclFile(`${ADMIN}\n${line}`);
    expect(parse).toThrow(message);
    expect(parse).not.toThrow('hunter2');
  });

  it('stops the start if it is bad', async () => {
    const { code, stderr } = await runEbbd([
      'serve',
      '--port',
      '0',
      '--no-persist',
      '--acl-file',
      aclFile('user a on x').path,
    ]);
    expect([code, stderr]).toEqual([1, expect.stringMatching(/users\.acl: line 1, word 4/)]);
  });

  it.each([[['user workers on hunter2']], [[]], [['user admin off >x']]])(
    'leaves the old users in force if it becomes %j',
    async (lines) => {
      const { admin, worker, write, port } = await setUp();
      write(...lines);
      expect(await admin.ask('ACL LOAD')).toEqual(refusal(/^ERR kept the old users: cannot use --acl-file/));
      expect(await worker.ask('WIN.ADD orders:1 a')).toBe(1);
      await logIn(port, 'workers', 'old-secret');
    },
  );

  it.each([[[ADMIN]], [[ADMIN, `${WORKERS} off`]]])('disconnects a user that it no longer allows', async (lines) => {
    const { admin, worker, write } = await setUp();
    write(...lines);
    expect(await admin.ask('ACL LOAD')).toBe('OK');
    expect(await worker.readToClose()).toBe('');
    expect(await admin.ask('CLIENT LIST')).not.toContain('workers');
  });
});

it('rotates a password under load with no failed request, and shows no password anywhere', async () => {
  const { path, write } = aclFile(ADMIN, WORKERS);
  const { port, child } = await spawnServer(['--acl-file', path, '--slowlog-threshold', '0ms', '--log-level', 'debug']);
  let [password, added, running] = ['old-secret', 0, true];
  const lasting = await logIn(port, 'workers', password);
  const work = async (name) => {
    for (let n = 0; running; n++) {
      const ebb = connect(`redis://workers:${password}@127.0.0.1:${port}`);
      expect(await ebb.replay('orders:all').add(`${name}${n}`)).toBe(true);
      await ebb.close();
      added++;
    }
  };
  const workers = Promise.all(['a', 'b', 'c'].map(work));
  const someMore = (from = added) => Promise.race([workers, until(() => added > from + 30)]);
  const reloads = () => child.stdout.split('reloaded the users').length;
  const reload = async (line, before = reloads()) => {
    write(ADMIN, line);
    child.process.kill('SIGHUP');
    await until(() => reloads() > before);
    await someMore();
  };
  await someMore();
  await reload(`${WORKERS} >new-secret`);
  password = 'new-secret';
  await someMore();
  await reload(WORKERS.replace('old-secret', 'new-secret'));
  running = false;
  await workers;

  expect(await lasting.pipeline('REPLAY.CHECK orders:all a0', 'AUTH workers old-secret')).toEqual([
    1,
    refusal('WRONGPASS'),
  ]);
  const admin = await logIn(port, 'admin', 'admin-secret');
  const shown = await admin.pipeline('SLOWLOG GET -1', 'CONFIG GET *', 'INFO all', 'CLIENT LIST');
  expect(JSON.stringify([shown, child.stdout, child.stderr])).not.toContain('-secret');
});

it('goes on after SIGHUP with nothing to reload, and reloads a password file', async () => {
  const plain = await spawnServer(['--no-persist']);
  plain.child.process.kill('SIGHUP');
  await plain.child.waitFor(/no TLS, password or ACL file to reload/);
  expect(await (await RawClient.open(plain.port)).ask('PING')).toBe('PONG');

  const { path, write } = aclFile('first');
  const { server, client } = await launchRaw({ passwordFile: path });
  write('second');
  await server.reload();
  expect(await client.pipeline('AUTH first', 'AUTH second')).toEqual([refusal('WRONGPASS'), 'OK']);
});

it('takes the user of ebbd dedupe from the environment', async () => {
  const { port } = await setUp();
  const dedupe = (key) =>
    runEbbd(['dedupe', '--url', `redis://127.0.0.1:${port}`, '--key', key], {
      input: 'a\na\n',
      env: { EBBD_USER: 'workers', EBBD_PASSWORD: 'old-secret' },
    });
  expect(await dedupe('orders:1')).toMatchObject({ code: 0, stdout: 'a\n' });
  expect(await dedupe('other')).toMatchObject({ stdout: '', stderr: expect.stringContaining('NOPERM') });
});

describe('wrong passwords', () => {
  it('delay the answers to their own address, within a bound and for a minute', () => {
    const now = vi.spyOn(performance, 'now').mockReturnValue(0);
    onTestFinished(() => now.mockRestore());
    const users = new Users(parseAclFile(ADMIN));
    const delays = Array.from({ length: 10 }, () => users.authenticate('admin', 'guess', 'a') ?? users.delayFor('a'));
    expect(delays).toEqual([0, 0, 25, 50, 100, 200, 400, 500, 500, 500]);
    expect([users.delayFor('b'), users.authenticate('admin', 'admin-secret', 'a').name]).toEqual([0, 'admin']);
    now.mockReturnValue(60_000);
    expect(users.delayFor('a')).toBe(0);
  });

  it('hold up nobody else, do not lock out a right one, and cannot be hurried by a transaction', async () => {
    const { port, worker } = await setUp();
    const guesser = await RawClient.open(port);
    const order = [];
    await guesser.pipeline(...Array(7).fill('AUTH admin guess'));
    const guessed = guesser.ask('AUTH admin guess').then(() => order.push('guess'));
    await worker.ask('PING').then(() => order.push('ping'));
    await Promise.all([guessed, logIn(port, 'admin', 'admin-secret')]);
    expect(order).toEqual(['ping', 'guess']);
    expect((await worker.pipeline('MULTI', 'AUTH admin admin-secret', 'EXEC')).at(-1)).toEqual([refusal('not run')]);
  });
});
