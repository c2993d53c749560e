import type { IncomingMessage } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { DEFAULT_USER } from '../session/users/user.js';
import type { Users } from '../session/users/users.js';

export interface ScrapeRules {
  readonly users: Users;
  readonly needsCertificate: boolean;
}

/** What a request may read of the metrics. The totals are those that name no filter. */
export type ScrapeRight = 'all' | 'totals' | 'none';

/** Checks a request's Basic credentials as AUTH would, with the same delay after wrong passwords. */
export async function scrapeRightOf({ headers, socket }: IncomingMessage, rules: ScrapeRules): Promise<ScrapeRight> {
  const { users, needsCertificate } = rules;
  const encoded = /^basic +(\S+)$/i.exec(headers.authorization ?? '')?.[1];
  let user = users.anonymous;
  if (encoded !== undefined) {
    const [name, ...password] = Buffer.from(encoded, 'base64').toString('latin1').split(':');
    const host = socket.remoteAddress ?? '';
    const delay = users.delayFor(host);
    user = users.authenticate(name || DEFAULT_USER, password.join(':'), host);
    if (delay > 0) await sleep(delay);
  }
  if (user === null) return 'none';
  // No certificate can be shown on this port, so a user that has no password has proved nothing.
  const isProved = !needsCertificate || user.passwords !== null;
  return user.hasAllKeys && isProved ? 'all' : 'totals';
}
