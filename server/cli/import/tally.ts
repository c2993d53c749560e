import { printable, quoted } from '../../../protocol/errors.js';
import { formatCount } from '../../../protocol/units.js';

const MAX_NAMES_SHOWN = 3;
const MAX_NAMES_KEPT = 10_000;

export function counted(count: number, noun: string): string {
  return `${formatCount(count)} ${noun}${Math.round(count) === 1 ? '' : 's'}`;
}

/** What was copied, and what was left behind and why. */
export class Tally {
  strings = 0;
  sets = 0;
  members = 0;
  private readonly left = new Map<string, { count: number; names: Set<string> }>();

  /** A key that keeps changing is counted once, as far as the names are kept. */
  leave(database: number, key: string, reason: string, weight = 1): void {
    const entry = this.left.get(reason) ?? { count: 0, names: new Set() };
    this.left.set(reason, entry);
    const name = database === 0 ? quoted(key) : `${quoted(key)} in database ${database}`;
    if (!entry.names.has(name) || name.includes("...'")) entry.count += weight;
    if (entry.names.size < MAX_NAMES_KEPT) entry.names.add(name);
  }

  get summary(): string {
    return `${counted(this.strings, 'string')} and ${counted(this.sets, 'set')} with ${counted(this.members, 'member')}`;
  }

  /** A line for each reason. */
  leftBehind(verb: string): string[] {
    return [...this.left].map(([reason, { count, names }]) => {
      const shown = [...names].slice(0, MAX_NAMES_SHOWN).join(', ');
      return `${verb} ${counted(count, 'key')}: ${printable(reason)} (${shown}${count > MAX_NAMES_SHOWN ? ', ...' : ''})`;
    });
  }
}
