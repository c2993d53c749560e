/** Logging in, and the ACL commands. */
import { setTimeout as sleep } from 'node:timers/promises';
import { CommandError, messageOf, printable } from '../../../protocol/errors.js';
import { OK, type Reply } from '../../../protocol/reply.js';
import type { Session } from '../../session/session.js';
import { DEFAULT_USER, type User } from '../../session/users/user.js';
import type { Call, Handlers, Services } from '../context.js';

export function setUser(session: Session, user: User | null): void {
  session.user = user;
  session.endTransfer();
  session.peer.onAuthenticationChange();
}

/** Makes the session that of the user, and gives what `reply` gives. A wrong password leaves the session as it was. */
export function logIn(call: Call, name: string, guess: string, reply: () => Reply): Reply | Promise<Reply> {
  const { session, services } = call;
  const { host } = session.peer;
  const delay = services.users.delayFor(host);
  if (delay > 0 && !call.mayPause)
    throw new CommandError('not run: after wrong passwords from an address, AUTH must be sent outside a transaction');
  const user = services.users.authenticate(name, guess, host);
  // This does not wait for the delay, which must not use up the time that a client has for its password.
  if (user !== null) setUser(session, user);
  const answer = (): Reply => {
    if (user === null) throw new CommandError('invalid username-password pair or user is disabled.', 'WRONGPASS');
    return reply();
  };
  return delay > 0 ? sleep(delay).then(answer) : answer();
}

/** Logs the outcome, and rejects with the cause if the old users stay in force. */
export async function reloadUsers({ users, sessions, log }: Services): Promise<void> {
  try {
    await users.reload(sessions);
    log.info('reloaded the users');
  } catch (error) {
    log.error(`kept the old users: ${messageOf(error)}`);
    throw new CommandError(`kept the old users: ${messageOf(error).replace(/[^ -~]+/g, printable)}`);
  }
}

export const USER_HANDLERS: Handlers = {
  'acl|whoami': ({ session }) => session.user?.name ?? DEFAULT_USER,

  'acl|load'({ services }) {
    if (!services.users.comeFromFile)
      throw new CommandError('there is nothing to load: the server runs with no --acl-file or --password-file');
    return reloadUsers(services).then(() => OK);
  },
};
