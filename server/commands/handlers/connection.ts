import { CommandError, quoted } from '../../../protocol/errors.js';
import { DATABASES } from '../../../protocol/limits.js';
import { map, OK, type Reply, status } from '../../../protocol/reply.js';
import { Transaction } from '../../session/transaction.js';
import { DEFAULT_USER } from '../../session/users/user.js';
import { REDIS_VERSION } from '../../version.js';
import { arityError, keyword, parseInteger, syntaxError } from '../arguments.js';
import { MODULE_LIST } from '../bloom/module.js';
import type { Handlers } from '../context.js';
import { checkLabel } from './client.js';
import { logIn, setUser } from './users.js';

const PONG = status('PONG');

export const CONNECTION_HANDLERS: Handlers = {
  ping({ args }) {
    if (args.length > 1) throw arityError('ping');
    return args[0] ?? PONG;
  },

  echo: ({ args }) => args[0],

  quit({ session }) {
    session.peer.finish();
    return OK;
  },

  multi({ session }) {
    if (session.transaction) throw new CommandError('MULTI calls can not be nested');
    session.transaction = new Transaction();
    return OK;
  },

  discard({ session }) {
    if (!session.transaction) throw new CommandError('DISCARD without MULTI');
    session.transaction = null;
    return OK;
  },

  reset({ session, services }) {
    session.transaction = null;
    session.database = 0;
    session.name = '';
    session.replies.protocol = 2;
    setUser(session, services.users.anonymous);
    return status('RESET');
  },

  auth(call) {
    const { args, services } = call;
    if (args.length > 2) throw syntaxError();
    if (args.length === 1 && services.users.anonymous !== null) {
      // Clients look for these words, to go on without a password.
      throw new CommandError('AUTH <password> called without any password configured for the default user.');
    }
    return logIn(call, args.length === 2 ? args[0] : DEFAULT_USER, args[args.length - 1], () => OK);
  },

  hello(call) {
    const { args, session, services } = call;
    const protocol =
      args.length > 0
        ? parseInteger(args[0], 'Protocol version is not an integer or out of range')
        : session.replies.protocol;
    if (protocol !== 2 && protocol !== 3) throw new CommandError('unsupported protocol version', 'NOPROTO');
    let credentials: readonly string[] | null = null;
    let { name } = session;
    for (let at = 1; at < args.length; at++) {
      const option = keyword(args[at]);
      if (option === 'auth' && at + 2 < args.length) credentials = [args[++at], args[++at]];
      else if (option === 'setname' && at + 1 < args.length) name = checkLabel('Client names', args[++at]);
      else throw new CommandError(`Syntax error in HELLO option ${quoted(args[at])}`);
    }
    const greet = (): Reply => {
      session.name = name;
      session.replies.protocol = protocol;
      const mode = services.backend.clustered ? 'cluster' : 'standalone';
      return map({
        server: 'ebbd',
        version: REDIS_VERSION,
        proto: protocol,
        id: session.id,
        mode,
        role: 'master',
        modules: MODULE_LIST,
      });
    };
    if (credentials) return logIn(call, credentials[0], credentials[1], greet);
    if (session.authenticated) return greet();
    throw new CommandError('HELLO needs a password first: send AUTH, or HELLO 3 AUTH default <password>', 'NOAUTH');
  },

  select({ args, session, services }) {
    const database = parseInteger(args[0]);
    if (database !== 0 && services.backend.clustered) throw new CommandError('SELECT is not allowed in cluster mode');
    if (database < 0 || database >= DATABASES) throw new CommandError('DB index is out of range');
    session.database = database;
    return OK;
  },
};
