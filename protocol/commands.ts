import type { CommandSpec } from './command-spec.js';
import { DROP_IN_COMMANDS } from './drop-in-commands.js';
import { FILTER_COMMANDS } from './filter-commands.js';
import { GENERIC_COMMANDS } from './generic-commands.js';
import { SET_COMMANDS } from './set-commands.js';

/** The one command table. */
export const COMMANDS: readonly CommandSpec[] = [
  ...FILTER_COMMANDS,
  ...DROP_IN_COMMANDS,
  ...SET_COMMANDS,
  ...GENERIC_COMMANDS,
];

/** Commands and subcommands. */
export const ALL_COMMANDS: readonly CommandSpec[] = COMMANDS.flatMap((spec) => [spec, ...spec.subcommands]);

const BY_NAME = new Map(ALL_COMMANDS.map((spec) => [spec.name, spec]));
const MAX_NAME_LENGTH = 32;

/** Takes `get` or `config|get`, in any letter case. */
export function commandNamed(name: string): CommandSpec | undefined {
  return name.length > MAX_NAME_LENGTH ? undefined : BY_NAME.get(name.toLowerCase());
}

const TABLE_SIZE = 1024;

interface Spelling<T> {
  readonly length: number;
  /** For each four bytes of the name: their offset, a mask that lowers their letters, and their value. The last may overlap. */
  readonly words: Int32Array;
  readonly value: T;
}

/** Finds what belongs to a command from the bytes of its name, in any letter case, without making a string. */
export class CommandIndex<T> {
  private readonly slots: (Spelling<T> | null)[] = new Array(TABLE_SIZE).fill(null);

  constructor(valueFor: (spec: CommandSpec) => T) {
    for (const spec of COMMANDS) {
      // A name is always followed by CRLF, which makes up the word of a short one.
      const name = Buffer.from(`${spec.name}\r\n`);
      const mask = Buffer.from(name.map((byte) => (byte >= 97 && byte <= 122 ? 0x20 : 0)));
      const { length } = spec.name;
      const last = Math.max(0, length - 4);
      const starts = [...Array.from({ length: Math.ceil(last / 4) }, (_start, word) => word * 4), last];
      const words = Int32Array.from(starts.flatMap((at) => [at, mask.readInt32LE(at), name.readInt32LE(at)]));
      let slot = slotOf(name.readInt32LE(0), name.readInt32LE(last));
      while (this.slots[slot]) slot = (slot + 1) % TABLE_SIZE;
      this.slots[slot] = { length, words, value: valueFor(spec) };
    }
  }

  /** The name must be followed by CRLF, as it is in a frame. */
  find(view: DataView, start: number, end: number): T | null {
    if (end - start < 3) return null;
    const first = slotOf(view.getInt32(start, true), view.getInt32(Math.max(start, end - 4), true));
    for (let slot = first; ; slot = (slot + 1) % TABLE_SIZE) {
      const candidate = this.slots[slot];
      if (candidate === null) return null;
      if (candidate.length === end - start && spells(view, start, candidate.words)) return candidate.value;
    }
  }
}

function slotOf(firstWord: number, lastWord: number): number {
  return Math.imul(Math.imul(firstWord | 0x20202020, 31) + (lastWord | 0x20202020), 0x9e3779b1) >>> 22;
}

function spells(view: DataView, start: number, words: Int32Array): boolean {
  for (let at = 0; at < words.length; at += 3)
    if ((view.getInt32(start + words[at], true) | words[at + 1]) !== words[at + 2]) return false;
  return true;
}

/** Whether the bytes spell `lowerCase`, in any letter case. */
export function isWord(bytes: Uint8Array, start: number, end: number, lowerCase: Uint8Array): boolean {
  if (end - start !== lowerCase.length) return false;
  for (let i = 0; i < lowerCase.length; i++) {
    const byte = bytes[start + i];
    if (byte !== lowerCase[i] && (byte + 32 !== lowerCase[i] || byte < 65 || byte > 90)) return false;
  }
  return true;
}
