import { ALL_COMMANDS } from '../../../protocol/commands.js';
import { compileGlob } from '../../../protocol/glob.js';
import type { Request } from '../../../protocol/request.js';

export const DEFAULT_USER = 'default';

/** A connection needs these to become another user or to leave, so no rule takes them away. */
const ALWAYS_ALLOWED = ['auth', 'hello', 'quit', 'reset'];
const LITERAL_PREFIX = /^[^*?[\\]*\*$/;

/** Names and patterns have one character for each byte. */
export interface UserRules {
  readonly name: string;
  /** The digests of its passwords, or null if it needs none. */
  readonly passwords: readonly Buffer[] | null;
  /** For each of ALL_COMMANDS, 1 if the user may run it. */
  readonly commands: Uint8Array;
  readonly keyPatterns: readonly string[];
}

/** What one user may do. */
export class User {
  readonly name: string;
  readonly passwords: readonly Buffer[] | null;
  readonly hasAllKeys: boolean;
  /** False if no request of this user needs checking. */
  readonly isRestricted: boolean;
  private readonly commands: Uint8Array;
  /** Most patterns are a prefix and a star, which can be matched without making a string of the key. */
  private readonly prefixes: readonly Buffer[];
  private readonly globs: readonly ((key: string) => boolean)[];

  constructor({ name, passwords, commands, keyPatterns }: UserRules) {
    this.name = name;
    this.passwords = passwords;
    this.commands = commands.map(
      (allowed, index) => allowed | Number(ALWAYS_ALLOWED.includes(ALL_COMMANDS[index].name)),
    );
    this.hasAllKeys = keyPatterns.includes('*');
    this.isRestricted = !this.hasAllKeys || this.commands.includes(0);
    this.prefixes = keyPatterns
      .filter((pattern) => LITERAL_PREFIX.test(pattern))
      .map((pattern) => Buffer.from(pattern.slice(0, -1), 'latin1'));
    this.globs = keyPatterns.filter((pattern) => !LITERAL_PREFIX.test(pattern)).map(compileGlob);
  }

  /** The default user of a server that has no line for it. */
  static unrestricted(passwords: readonly Buffer[] | null): User {
    const commands = new Uint8Array(ALL_COMMANDS.length).fill(1);
    return new User({ name: DEFAULT_USER, passwords, commands, keyPatterns: ['*'] });
  }

  mayUse(bytes: Buffer, start = 0, end = bytes.length): boolean {
    for (const prefix of this.prefixes) {
      let matched = 0;
      while (matched < prefix.length && start + matched < end && bytes[start + matched] === prefix[matched]) matched++;
      if (matched === prefix.length) return true;
    }
    if (this.globs.length === 0) return false;
    const key = bytes.toString('latin1', start, end);
    return this.globs.some((matches) => matches(key));
  }

  /** Gives the error reply unless the user may run command number `index` of ALL_COMMANDS on the request's keys. */
  refusalOf(index: number, request: Request): string | null {
    const { name, firstKey, lastKey, keyStep } = ALL_COMMANDS[index];
    if (this.commands[index] === 0) return `NOPERM this user has no permissions to run the '${name}' command`;
    if (this.hasAllKeys || firstKey === 0) return null;
    for (let key = firstKey, last = lastKey < 0 ? request.count - 1 : lastKey; key <= last; key += keyStep) {
      if (!this.mayUse(request.bytes, request.start(key), request.end(key)))
        return 'NOPERM this user has no permissions to access one of the keys used as arguments';
    }
    return null;
  }
}
