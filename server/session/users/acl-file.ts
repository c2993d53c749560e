/** Reads users in the syntax of Redis's ACL file. No error quotes a rule, since a mistyped one may be a password. */
import { CATEGORIES, categoriesOf } from '../../../protocol/categories.js';
import type { CommandSpec } from '../../../protocol/command-spec.js';
import { ALL_COMMANDS, commandNamed } from '../../../protocol/commands.js';
import { messageOf } from '../../../protocol/errors.js';
import { MAX_PATTERN_BYTES } from '../../../protocol/glob.js';
import { checkedDigest } from './password.js';
import { User } from './user.js';

const MAX_USERS = 4096;
const MAX_RULES = 256;
const USER_NAME = /^[!-~\x80-\xff]{1,256}$/;
/** Redis saves these for every user. They are about pub/sub and RESTORE, which ebbd lacks. */
const IGNORED_RULE = /^(&|(all|reset)channels$|(skip-)?sanitize-payload$)/;
const KNOWN_RULES =
  'on, off, >password, #sha256, ~pattern, allkeys, allcommands, and + or - with a command or @category';

interface Draft {
  enabled: boolean;
  readonly passwords: Buffer[];
  readonly commands: Uint8Array;
  readonly keyPatterns: string[];
}

/** Gives each user by name, or null for one that is off. Names have one character for each byte. */
export function parseAclFile(text: string): Map<string, User | null> {
  const users = new Map<string, User | null>();
  const lines = Buffer.from(text)
    .toString('latin1')
    .split(/\r\n|\r|\n/);
  for (const [index, line] of lines.entries()) {
    const [first, name, ...rules] = line.split(/[ \t]+/).filter(Boolean);
    if (first === undefined || first.startsWith('#')) continue;
    const where = `line ${index + 1}`;
    if (first.toLowerCase() !== 'user' || name === undefined)
      throw new Error(`${where} must begin with the word user and a name`);
    if (!USER_NAME.test(name) || name.startsWith('>'))
      throw new Error(`${where}: a name has up to 256 bytes, none a control character, and does not begin with >`);
    if (users.has(name)) throw new Error(`${where} names a user that an earlier line has`);
    if (users.size === MAX_USERS) throw new Error(`${where}: there may be at most ${MAX_USERS} users`);
    if (rules.length > MAX_RULES) throw new Error(`${where}: a user may have at most ${MAX_RULES} rules`);
    users.set(name, userFrom(name, rules, where));
  }
  // An editor or a deployment may leave the file empty for a moment, and that must not disconnect everyone.
  if (users.size === 0) throw new Error('it has no line for a user');
  return users;
}

function userFrom(name: string, rules: readonly string[], where: string): User | null {
  const draft: Draft = {
    enabled: false,
    passwords: [],
    commands: new Uint8Array(ALL_COMMANDS.length),
    keyPatterns: [],
  };
  for (const [index, rule] of rules.entries()) {
    try {
      applyRule(draft, rule);
    } catch (error) {
      throw new Error(`${where}, word ${index + 3}: ${messageOf(error)}`);
    }
  }
  return draft.enabled ? new User({ name, ...draft }) : null;
}

function applyRule(draft: Draft, rule: string): void {
  const word = rule.toLowerCase();
  const rest = rule.slice(1);
  if (word === 'on' || word === 'off') draft.enabled = word === 'on';
  else if (word === 'allkeys') draft.keyPatterns.push('*');
  else if (word === 'allcommands') draft.commands.fill(1);
  else if (rule[0] === '>') draft.passwords.push(checkedDigest('the password', Buffer.from(rest, 'latin1')));
  else if (rule[0] === '#') draft.passwords.push(parseDigest(rest));
  else if (rule[0] === '~') draft.keyPatterns.push(checkedPattern(rest));
  else if (rule[0] === '+' || rule[0] === '-') {
    const isNamed = commandsNamed(word.slice(1));
    for (const [index, spec] of ALL_COMMANDS.entries())
      if (isNamed(spec)) draft.commands[index] = Number(rule[0] === '+');
  } else if (!IGNORED_RULE.test(word)) throw new Error(`ebbd does not know this rule; it takes ${KNOWN_RULES}`);
}

function parseDigest(hex: string): Buffer {
  if (!/^[0-9a-f]{64}$/i.test(hex))
    throw new Error(
      '# must be followed by a SHA-256 digest of 64 hexadecimal digits; a comment needs a line of its own',
    );
  return Buffer.from(hex, 'hex');
}

function checkedPattern(pattern: string): string {
  if (pattern.length > MAX_PATTERN_BYTES) throw new Error(`a pattern is limited to ${MAX_PATTERN_BYTES} bytes`);
  return pattern;
}

/** A name that matches nothing is refused, because a mistyped denial would leave the right in place. */
function commandsNamed(name: string): (spec: CommandSpec) => boolean {
  if (name === '@all') return () => true;
  if (name.startsWith('@')) {
    if (!CATEGORIES.includes(name.slice(1))) throw new Error('there is no such category');
    return (spec) => categoriesOf(spec).includes(name.slice(1));
  }
  const named = commandNamed(name);
  if (!named) throw new Error('ebbd has no such command');
  return (spec) => spec === named || named.subcommands.includes(spec);
}
