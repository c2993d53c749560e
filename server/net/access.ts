import { lookup } from 'node:dns/promises';
import { messageOf, quoted } from '../../protocol/errors.js';
import { withoutPasswords } from '../../protocol/without-passwords.js';
import { parseAclFile } from '../session/users/acl-file.js';
import { checkedDigest } from '../session/users/password.js';
import { DEFAULT_USER, User } from '../session/users/user.js';
import { Users, type UserTable } from '../session/users/users.js';
import type { Settings } from '../settings.js';
import { isLoopback } from './address.js';
import { readSettingFile } from './setting-file.js';
import { TlsGate } from './tls.js';

/** Who may connect, and where. */
export interface Access {
  /** What `bind` resolved to. Listening on this, and not on the name, means that what was checked is what is used. */
  readonly address: string;
  readonly users: Users;
  readonly tls: TlsGate | null;
  readonly needsCertificate: boolean;
  /** Whether other machines can connect without proving anything. */
  readonly exposed: boolean;
}

/** Reads the secrets, and refuses settings that would leave the server open by accident. It listens on nothing. */
export async function resolveAccess(settings: Settings, warn: (message: string) => void): Promise<Access> {
  const read = (): Promise<UserTable> => readUsers(settings, warn);
  const users = new Users(await read(), settings.aclFile === null && settings.passwordFile === null ? null : read);
  const tls = await TlsGate.open(settings);
  const address = await resolveHost(settings.bind, '--bind');
  const needsCertificate = settings.tlsCa !== null;
  const exposed = !isLoopback(address) && users.anonymous !== null && !needsCertificate;
  if (exposed && !settings.allowUnauthenticated) {
    throw new Error(
      `refusing to listen on ${settings.bind}${address === settings.bind ? '' : ` (${address})`}, ` +
        'where other machines could read and erase every filter: set a password (EBBD_PASSWORD or --password-file), ' +
        'give --acl-file, require client certificates (--tls-ca), or pass --allow-unauthenticated',
    );
  }
  return { address, users, tls, needsCertificate, exposed };
}

export async function resolveHost(host: string, flag: string): Promise<string> {
  // To Node, an empty host means every address. A misplaced URL must not take its password to a name server.
  const found = host === '' || host.includes('@') ? null : await lookup(host).catch(() => null);
  if (!found)
    throw new Error(`${flag} must be an address or a host name of this machine, not ${quoted(withoutPasswords(host))}`);
  return found.address;
}

async function readUsers(settings: Settings, warn: (message: string) => void): Promise<UserTable> {
  const { aclFile } = settings;
  const password = await readPassword(settings);
  if (aclFile === null) return new Map([[DEFAULT_USER, User.unrestricted(password && [password])]]);
  const listed = await readAclFile(aclFile);
  if (password !== null && listed.has(DEFAULT_USER))
    warn(`the server's password is not used, because ${aclFile} has a line for the user default`);
  else if (password !== null) listed.set(DEFAULT_USER, User.unrestricted([password]));
  const users = [...listed.values()].filter((user) => user !== null);
  if (!users.some((user) => user.passwords?.length))
    throw new Error(`cannot use --acl-file ${aclFile}: no user is on and has a password, so nobody could connect`);
  return new Map(users.map((user) => [user.name, user]));
}

async function readAclFile(path: string): Promise<Map<string, User | null>> {
  const text = await readSettingFile('--acl-file', path);
  try {
    return parseAclFile(text);
  } catch (error) {
    throw new Error(`cannot use --acl-file ${path}: ${messageOf(error)}`);
  }
}

/** Gives the digest of the default user's password, if there is one. */
async function readPassword({ password, passwordFile }: Settings): Promise<Buffer | null> {
  if (passwordFile === null) return password === null ? null : checkedDigest('the password', Buffer.from(password));
  if (password !== null) throw new Error('there is both a password and a password file; give one of them');
  const source = `the password in ${passwordFile}`;
  const [text, ...more] = (await readSettingFile('--password-file', passwordFile)).split(/[\r\n]/);
  if (more.some((line) => line.trim() !== '')) throw new Error(`${source} has more than one line`);
  // Nobody can see such a space, so every client would be refused with no clue why.
  if (text !== text.trim()) throw new Error(`${source} begins or ends with a space; remove it`);
  return checkedDigest(source, Buffer.from(text));
}
