import { messageOf } from '../../../protocol/errors.js';
import { PassingError, type Servers } from '../backup/servers.js';

export type InfoTexts = Record<string, string>;

/** What one node said at one moment. `fields` is null if it could not be reached. */
export interface NodeReading {
  readonly address: string;
  readonly fields: InfoTexts | null;
  readonly filters: readonly InfoTexts[];
  readonly failure?: string;
}

export interface TopReading {
  /** In milliseconds. */
  readonly at: number;
  readonly nodes: readonly NodeReading[];
}

const SECTIONS = ['server', 'clients', 'memory', 'persistence', 'stats', 'errorstats', 'keyspace', 'top'];

/** The fields whose names start with `prefix`, under the rest of their names. */
export function withPrefix(fields: InfoTexts | null, prefix: string): [string, string][] {
  return Object.entries(fields ?? {}).flatMap(([name, value]): [string, string][] =>
    name.startsWith(prefix) ? [[name.slice(prefix.length), value]] : [],
  );
}

/** Reads a value such as `keys=3,expires=0`. */
export function parsePairs(value: string): InfoTexts {
  return Object.fromEntries(value.split(',').map((pair) => pair.split('=')));
}

function parseNode(address: string, reply: unknown): NodeReading {
  const fields = Object.fromEntries([...String(reply).matchAll(/^([^#:\r\n]+):(.*)$/gm)].map((line) => line.slice(1)));
  if (!('takes_writes' in fields)) throw new Error(`${address} is not an ebbd that has top; upgrade it`);
  return { address, fields, filters: withPrefix(fields, 'filter_').map(([, value]) => parsePairs(value)) };
}

/** A node that is down is part of the reading. A refusal, such as that of a password, is thrown. */
export async function readNodes(servers: Servers): Promise<TopReading> {
  const replies = await servers.callEach('info', ...SECTIONS);
  const at = performance.now();
  const nodes = [...replies].map(async ([address, reply]): Promise<NodeReading> => {
    try {
      return parseNode(address, await reply);
    } catch (error) {
      if (!(error instanceof PassingError)) throw error;
      return { address, fields: null, filters: [], failure: messageOf(error) };
    }
  });
  return { at, nodes: await Promise.all(nodes) };
}
