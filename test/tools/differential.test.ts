import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { CATEGORIES } from '../../protocol/categories.js';
import { DROP_IN_COMMANDS } from '../../protocol/drop-in-commands.js';
import { GENERIC_COMMANDS } from '../../protocol/generic-commands.js';
import { SET_COMMANDS } from '../../protocol/set-commands.js';
import { ROOT, tempDir } from '../support/processes.js';
import { Random } from '../support/random.js';
import { launchRaw } from '../support/raw-client.js';
import { launchRedis } from '../support/redis.js';
import { DIFFERENT, SAME, SAME_SHAPE, WITH_PASSWORD } from './redis-script.js';

async function launchBoth({ password = null, slowLogMicroseconds = -1, aclFile = null } = {}) {
  const theirs = await launchRedis({
    appendonly: 'yes',
    ...(aclFile ? { aclfile: aclFile } : { requirepass: password ?? '' }),
    'slowlog-log-slower-than': slowLogMicroseconds,
  });
  const { client } = await launchRaw({ persist: true, dir: tempDir(), password, slowLogMicroseconds, aclFile });
  return { ours: client, theirs };
}

/** Each server's replies to `script`, as `view` sees them on the wire. */
async function play({ ours, theirs }, script: string[], view: (wire: string) => string) {
  const replies = async (client, make) => {
    const seen = [];
    for (const line of script) {
      const words = line.replace(/^MAKE (.*)/, make).split(' ');
      seen.push(`${line} -> ${view(await client.send(...words).readWire())}`);
    }
    return seen;
  };
  return [await replies(ours, 'WIN.RESERVE $1'), await replies(theirs, 'SET $1 x')];
}

const exactly = (wire: string) => wire.replace(/^(-[A-Z]+) .*/gm, '$1');

/** The types alone. A list's members count once for each run of a shape, since lists may differ in length. */
function shapeOf(wire: string) {
  let at = 0;
  const next = () => {
    const end = wire.indexOf('\r\n', at);
    const [type, line] = [wire[at], wire.slice(at + 1, end)];
    at = end + 2;
    if (type === '-' || (line === '-1' && type !== ':')) return type + line.split(' ')[0];
    if ('$='.includes(type)) at += Number(line) + 2;
    if (!'*~%'.includes(type)) return type;
    const members = Array.from({ length: Number(line) * (type === '%' ? 2 : 1) }, next);
    const isList = members.every((member) => member === members[0]);
    return `${type}[${isList ? members.slice(0, 1) : members}]`;
  };
  return next();
}

describe.each([2, 3])('in RESP%d', (protocol) => {
  async function launchSpeaking(settings?) {
    const both = await launchBoth(settings);
    await Promise.all(Object.values(both).map((client) => client.call('HELLO', protocol)));
    return both;
  }

  it('gives the replies and error prefixes that Redis gives', async () => {
    const [ours, theirs] = await play(await launchSpeaking(), SAME, exactly);
    expect(ours).toEqual(theirs);
  });

  it('gives replies of the same shape, where the values must differ', async () => {
    // HELLO ends with the modules, and this Redis has none.
    const view = (wire) => shapeOf(wire.replace(/(?<=\nmodules\r\n).*/s, '*0\r\n'));
    const [ours, theirs] = await play(await launchSpeaking({ slowLogMicroseconds: 0 }), SAME_SHAPE, view);
    expect(ours).toEqual(theirs);
  });

  it('differs where the docs say so', async () => {
    const listed = readFileSync(join(ROOT, 'docs/operations.md'), 'utf8').split('## Differences from Redis')[1];
    const [ours, theirs] = await play(await launchSpeaking(), ['MAKE a', ...DIFFERENT.map(([line]) => line)], exactly);
    DIFFERENT.forEach(([line, name = line], index) => {
      expect(ours[index + 1]).not.toBe(theirs[index + 1]);
      expect(listed).toContain(`\`${name}\``);
    });
  });
});

it('asks for a password as Redis does', async () => {
  const [ours, theirs] = await play(await launchBoth({ password: 'secret' }), WITH_PASSWORD, exactly);
  expect(ours).toEqual(theirs);
});

it('agrees with Redis on who may run what', async () => {
  const random = new Random(1);
  // Redis 7.0 lacks CLIENT SETINFO, DELEX, DELIFEQ, the BF and backup commands and our few of MODULE, and the others would end the transaction in which each command is tried.
  const unshared = /^(client\|setinfo|delex|delifeq|backup\.\w+|bf\.\w+|module.*|quit|reset|multi|exec|discard)$/;
  const names = [...GENERIC_COMMANDS, ...DROP_IN_COMMANDS, ...SET_COMMANDS]
    .flatMap((spec) => [spec, ...spec.subcommands])
    .filter(({ name }) => !unshared.test(name));
  const specs = names.filter(({ subcommands }) => subcommands.length === 0);
  const anyRule = () =>
    random.pick(['+', '+', '-']) +
    random.pick([`@${random.pick(['all', ...CATEGORIES.slice(0, 9)])}`, random.pick(names).name]);
  const rules = [
    ...CATEGORIES.filter((category) => category !== 'bloom').map((category) => `allkeys +@${category}`),
    ...Array.from({ length: 30 }, () =>
      [random.pick(['~a*', '~*', '~[ab]? ~b', '']), ...Array.from({ length: 6 }, anyRule)].join(' '),
    ),
  ];
  const aclFile = join(tempDir(), 'users.acl');
  writeFileSync(
    aclFile,
    rules.map((rule, n) => `user u${n} on >p ${rule} +multi +discard\n`.replace(/ +/g, ' ')).join(''),
  );
  const lineOf = ({ name, arity }) => {
    const words = name.split('|');
    while (words.length < Math.abs(arity) + Number(name === 'command|getkeys'))
      words.push(random.pick(['a1', 'b', 'c']));
    return words.join(' ');
  };
  // A command that is only queued is checked and does nothing.
  const script = rules.flatMap((_rule, n) => [`AUTH u${n} p`, 'MULTI', ...specs.map(lineOf), 'DISCARD']);
  const both = await launchBoth({ aclFile });
  const [ours, theirs] = await Promise.all(
    [both.ours, both.theirs].map(async (client) =>
      (await client.pipeline(...script)).map((reply, at) => `${script[at]} -> ${reply.error?.split(' ')[0] ?? reply}`),
    ),
  );
  // These are refused in any transaction, by Redis before it looks at the user. They are tried alone where that is safe.
  const isQueued = (line) => !/^(save|shutdown|acl load) /.test(line);
  expect(ours.filter(isQueued)).toEqual(theirs.filter(isQueued));
  expect(ours.filter((line) => line.endsWith('NOPERM')).length).toBeGreaterThan(1000);
  expect(ours.filter((line) => line.endsWith('QUEUED')).length).toBeGreaterThan(500);
  const alone = rules.flatMap((_rule, n) => [`AUTH u${n} p`, 'SHUTDOWN nosuch', 'SAVE']);
  const [oursAlone, theirsAlone] = await play(both, alone, exactly);
  expect(oursAlone).toEqual(theirsAlone);
});

it.each([
  '*x\r\n',
  '*1\r\n$x\r\n',
  '*1\r\n$-1\r\n',
  '*1\r\n:1\r\n',
  'ECHO "a\r\n',
  'ECHO "a"b\r\n',
  'POST / HTTP/1.1\r\n',
  '\r\n*0\r\n*-1\r\nECHO "\\x41 b"\nQUIT\n',
])('treats the bytes %j as Redis does', async (bytes) => {
  const { ours, theirs } = await launchBoth();
  expect(exactly(await ours.write(bytes).readToClose())).toBe(exactly(await theirs.write(bytes).readToClose()));
});
