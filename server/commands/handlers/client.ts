import { CommandError, quoted } from '../../../protocol/errors.js';
import { OK, type Reply, verbatim } from '../../../protocol/reply.js';
import type { Session } from '../../session/session.js';
import { DEFAULT_USER } from '../../session/users/user.js';
import type { Users } from '../../session/users/users.js';
import { keyword, parseInteger, syntaxError } from '../arguments.js';
import type { Handlers } from '../context.js';

export const MAX_LABEL_BYTES = 1024;
const CLIENT_TYPES = ['normal', 'master', 'replica', 'slave', 'pubsub'];

/** Labels go into CLIENT LIST's lines as they are, so they must hold nothing that could pass for another field. */
export function checkLabel(what: string, label: string): string {
  if (label.length > MAX_LABEL_BYTES) throw new CommandError(`${what} cannot be longer than ${MAX_LABEL_BYTES} bytes.`);
  if (/[^!-~]/.test(label)) throw new CommandError(`${what} cannot contain spaces, newlines or special characters.`);
  return label;
}

function describe(sessions: readonly Session[]): Reply {
  const secondsSince = (time: number): number => Math.floor((performance.now() - time) / 1000);
  const lines = sessions.map((session) => {
    const { peer, transaction } = session;
    const fields = {
      id: session.id,
      addr: peer.address,
      laddr: peer.localAddress,
      name: session.name,
      age: secondsSince(session.createdAt),
      idle: secondsSince(session.lastActiveAt),
      flags: transaction ? 'x' : 'N',
      db: session.database,
      sub: 0,
      psub: 0,
      multi: transaction?.commands ?? -1,
      qbuf: peer.inputBytes,
      'qbuf-free': 0,
      'argv-mem': 0,
      obl: 0,
      oll: 0,
      omem: peer.outputBytes,
      'tot-mem': peer.inputBytes + peer.outputBytes,
      cmd: session.lastCommand,
      user: session.user?.name ?? DEFAULT_USER,
      resp: session.replies.protocol,
      'lib-name': session.libraryName,
      'lib-ver': session.libraryVersion,
    };
    return `${Object.entries(fields)
      .map(([name, value]) => `${name}=${value}`)
      .join(' ')}\n`;
  });
  return verbatim(lines.join(''));
}

/** Every client of ours is of Redis's type "normal". */
function isOurType(type: string): boolean {
  if (!CLIENT_TYPES.includes(keyword(type))) throw new CommandError(`Unknown client type ${quoted(type)}`);
  return keyword(type) === 'normal';
}

function killFilter(args: readonly string[], self: Session, users: Users): (session: Session) => boolean {
  const tests = new Map<string, (session: Session) => boolean>([['skipme', (session) => session !== self]]);
  for (let at = 0; at < args.length; at += 2) {
    const option = at + 1 < args.length ? keyword(args[at]) : '';
    const value = args[at + 1];
    if (option === 'id') {
      const problem = 'client-id should be greater than 0';
      const id = parseInteger(value, problem);
      if (id < 1) throw new CommandError(problem);
      tests.set(option, (session) => session.id === id);
    } else if (option === 'type') {
      const ours = isOurType(value);
      tests.set(option, () => ours);
    } else if (option === 'user') {
      if (value !== DEFAULT_USER && !users.has(value)) throw new CommandError(`No such user ${quoted(value)}`);
      tests.set(option, (session) => (session.user?.name ?? DEFAULT_USER) === value);
    } else if (option === 'addr') tests.set(option, (session) => session.peer.address === value);
    else if (option === 'laddr') tests.set(option, (session) => session.peer.localAddress === value);
    else if (option === 'skipme' && keyword(value) === 'no') tests.delete(option);
    else if (option !== 'skipme' || keyword(value) !== 'yes') throw syntaxError();
  }
  return (session) => [...tests.values()].every((test) => test(session));
}

export const CLIENT_HANDLERS: Handlers = {
  'client|id': ({ session }) => session.id,
  'client|getname': ({ session }) => session.name || null,
  'client|info': ({ session }) => describe([session]),

  'client|setname'({ session, args }) {
    session.name = checkLabel('Client names', args[0]);
    return OK;
  },

  'client|setinfo'({ session, args }) {
    const attribute = keyword(args[0]);
    if (attribute === 'lib-name') session.libraryName = checkLabel(attribute, args[1]);
    else if (attribute === 'lib-ver') session.libraryVersion = checkLabel(attribute, args[1]);
    else throw new CommandError(`Unrecognized option ${quoted(args[0])}`);
    return OK;
  },

  'client|list'({ services, args }) {
    const sessions = [...services.sessions];
    if (args.length === 0) return describe(sessions);
    if (args.length === 2 && keyword(args[0]) === 'type') return describe(isOurType(args[1]) ? sessions : []);
    if (args.length < 2 || keyword(args[0]) !== 'id') throw syntaxError();
    const ids = new Set(args.slice(1).map((id) => parseInteger(id, 'Invalid client ID')));
    return describe(sessions.filter((session) => ids.has(session.id)));
  },

  'client|kill'({ services, session, args }) {
    const byAddress = args.length === 1;
    const victims = [...services.sessions].filter(
      killFilter(byAddress ? ['addr', args[0], 'skipme', 'no'] : args, session, services.users),
    );
    if (byAddress && victims.length === 0) throw new CommandError('No such client');
    for (const victim of victims) victim.peer.finish();
    return byAddress ? OK : victims.length;
  },
};
