import type { CommandSpec } from '../../../protocol/command-spec.js';
import type { Random } from '../../support/random.js';
import type { Words, World } from '../world.js';

/** What a command's arguments are drawn from. */
export interface Draw {
  readonly random: Random;
  readonly world: World;
  readonly spec: CommandSpec;
  /** The command's first key. */
  readonly key: string;
  /** Another key, most often of the same kind. */
  otherKey(): string;
  item(): number;
  items(): number[];
  /** In milliseconds. */
  duration(): number;
}

/** A command that was answered. */
export interface Call {
  readonly world: World;
  readonly spec: CommandSpec;
  /** The beginning of the keys that the user may see. */
  readonly prefix: string;
  /** The first argument, and the rest. */
  readonly key: string;
  readonly args: Words;
  // biome-ignore lint/suspicious/noExplicitAny: any reply may come
  readonly reply: any;
}

export interface CommandModel {
  /** How often it is drawn. Most commands have 1 to 10. */
  readonly weight: number;
  /** The kind of key that it is mostly sent to. By default that is its family, or else any kind. */
  readonly kind?: string;
  /** The arguments after the first key. */
  draw?(draw: Draw): Words;
  /**
   * Throws a Mismatch unless the reply is allowed, and makes the change that the reply tells of. It is not called for a
   * refusal by the disk or by the user's rules, nor for a key that is UNKNOWN.
   */
  check(call: Call): void;
  /** With this it is called for UNKNOWN keys too. */
  readonly takesUnknown?: boolean;
}

export type CommandModels = Record<string, CommandModel>;

const DAY = 86_400_000;
export const DURATIONS = [300, 1000, 5000, 60_000, 3_600_000, 30 * DAY, 60 * DAY, 3650 * DAY];
