import { isIP } from 'node:net';
import { type ConnectionOptions, checkServerIdentity } from 'node:tls';
import { DATABASES } from '../../protocol/limits.js';

const DEFAULT_PORT = 6389;
const URL_FORM = 'redis://[[user]:password@]host[:port][/database], or rediss:// for TLS';

export interface Address {
  readonly host: string;
  readonly port: number;
}

export interface Endpoint extends Address {
  readonly database?: number;
  readonly username?: string;
  readonly password?: string;
  readonly tls?: ConnectionOptions;
}

function decode(text: string): string | undefined {
  try {
    return decodeURIComponent(text) || undefined;
  } catch {
    throw new TypeError("the URL's user name or password has a stray %; write it as %25");
  }
}

/** The errors never quote the URL, which may hold a password. */
export function parseEndpoint(text: string, { username, password, tls }: Omit<Endpoint, keyof Address> = {}): Endpoint {
  const url = URL.canParse(text) ? new URL(text) : null;
  if (!url?.hostname || !['redis:', 'rediss:'].includes(url.protocol)) {
    throw new TypeError(`the URL must be ${URL_FORM}, with any of / ? # in the password percent-encoded`);
  }
  const database = Number(url.pathname.slice(1));
  if (!/^(\/\d*)?$/.test(url.pathname) || database >= DATABASES || url.search || url.hash) {
    throw new TypeError(`the URL must be ${URL_FORM}, with no query, and a database from 0 to ${DATABASES - 1}`);
  }
  return {
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: url.port ? Number(url.port) : DEFAULT_PORT,
    database,
    username: username ?? decode(url.username),
    password: password ?? decode(url.password),
    tls: tls ?? (url.protocol === 'rediss:' ? {} : undefined),
  };
}

/** Nodes often announce bare addresses, so a node's certificate may name either the node or the host in the URL. */
export function tlsFor(seed: Endpoint, { host }: Address): ConnectionOptions | undefined {
  if (!seed.tls) return undefined;
  return {
    servername: isIP(host) ? undefined : host,
    checkServerIdentity: (name, cert) => checkServerIdentity(name, cert) && checkServerIdentity(seed.host, cert),
    ...seed.tls,
  };
}
