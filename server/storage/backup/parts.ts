import type { SegmentedFilter } from '../../filters/core/filter.js';
import type { Identity } from '../../keyspace/entry.js';
import type { MemoryBudget } from '../../memory/budget.js';
import { MAX_DEPTH } from '../../tables/segments.js';
import { type State, StateError } from '../../tables/state.js';
import { ByteReader, ByteWriter } from '../bytes.js';
import { readIdentity, writeIdentity } from '../identity.js';

/** The first byte of a part. */
export const BEGIN = 1;
export const CLAIMS = 2;
export const SEGMENT = 3;
export const END = 4;
/** This kind stands between filters. strings.ts has its layout. */
export const STRINGS = 5;
/** It has a frame to itself, and cancels all from a position in the file up to itself. */
export const CANCEL = 6;
/** It has a frame to itself, and gives the database of what follows. A file begins in database 0, and the numbers rise. */
export const DATABASE = 7;

/** REPLAY keeps ages in 40 bits. */
const MAX_AGE_MS = 2 ** 39;

/** Which clock a filter of the library followed. A server's is always the machine's. */
export const CLOCK_KINDS = ['machine', 'own', 'given'] as const;

export interface Beginning extends Omit<Identity, 'id'> {
  /** The filter time and the wall clock at one moment. */
  readonly time: number;
  readonly wall: number;
  /** For a filter of the library: its clock and what that showed, and whether the caller's own hash made its digests. */
  readonly clock: (typeof CLOCK_KINDS)[number];
  readonly reading: number;
  readonly hasOwnHash: boolean;
}

export interface Ending {
  readonly time: number;
  readonly expiresAt: number;
}

/** Each part is good until the next is asked for. Two dumps may take turns, since neither pauses inside a part. */
const scratch = new ByteWriter();

/**
 * The filter may go on working between parts, and they hold all that it held at the start. Claims come first, because
 * an item moves from there to a segment. The head comes last, because segments can catch up with it but not wait for it.
 */
export function* partsOf(filter: SegmentedFilter, beginning: Beginning, ending: () => Ending): Generator<Buffer> {
  const start = (kind: number): ByteWriter => {
    scratch.length = 0;
    scratch.byte(kind);
    return scratch;
  };
  const stateOf = (kind: number, state: State): ByteWriter => {
    start(kind).state(state);
    return scratch;
  };
  filter.retain();
  try {
    writeIdentity(start(BEGIN), { ...beginning, id: 0 });
    scratch.varint(beginning.time);
    scratch.double(beginning.wall);
    scratch.byte(CLOCK_KINDS.indexOf(beginning.clock));
    scratch.double(beginning.reading);
    scratch.byte(Number(beginning.hasOwnHash));
    yield scratch.written;
    for (const state of filter.saveClaims()) yield stateOf(CLAIMS, state).written;
    for (const state of filter.saveSegments()) yield stateOf(SEGMENT, state).written;
    const { time, expiresAt } = ending();
    stateOf(END, filter.saveHead()).varint(time);
    scratch.double(expiresAt);
    yield scratch.written;
  } finally {
    filter.releaseHold();
  }
}

export function* partsIn(chunk: Buffer): Generator<Buffer> {
  for (const input = new ByteReader(chunk); !input.done; ) yield input.blob();
}

/** The key and the secret are views of the part. */
export function readBeginning(part: Buffer): Beginning {
  const input = new ByteReader(part);
  if (input.byte() !== BEGIN) throw new StateError('a filter lacks its first part');
  const identity = readIdentity(input);
  const [time, wall, clock] = [input.varint(), input.double(), CLOCK_KINDS[input.byte()]];
  const [reading, hasOwnHash] = [input.double(), input.byte() !== 0];
  if (clock === undefined || time < identity.createdAt || ![wall, reading].every(Number.isSafeInteger))
    throw new StateError("a filter's times are impossible");
  // A spread is slow here, and a restore does this several times for each filter.
  return Object.assign(identity, { time, wall, clock, reading, hasOwnHash });
}

/** Builds a filter from its parts. `timeShift` turns their filter time into that of the filter's new home. */
export class FilterLoader {
  readonly filter: SegmentedFilter;

  constructor(
    { plan, secret, createdAt }: Beginning,
    private readonly timeShift: number,
    budget: MemoryBudget,
  ) {
    const now = createdAt + timeShift;
    if (!Number.isSafeInteger(now) || now < 0) throw new StateError('the filter is older than the clock here');
    this.filter = plan.create({ secret: new Uint8Array(secret), now, budget, startsSmall: true, isLoading: true });
  }

  /** The room to ask for before a segment is taken: its size, and that of a directory as deep as it is. */
  roomFor(segment: Buffer): number {
    const input = new ByteReader(segment.subarray(1));
    const depth = Math.min(input.state().numbers[1] ?? 0, MAX_DEPTH);
    return segment.length + 8 * Number(this.filter.plan.options.shards) * 2 ** depth;
  }

  /** Takes any part after the first, and gives the ending if that was the last. `now` is null if time starts from that. */
  take(part: Buffer, now: number | null): Ending | null {
    const { filter, timeShift } = this;
    const input = new ByteReader(part);
    const kind = input.byte();
    if (kind !== CLAIMS && kind !== SEGMENT && kind !== END)
      throw new StateError(`a part of kind ${kind} is out of place`);
    const state = input.state();
    if (kind === CLAIMS) filter.loadClaims(state, timeShift);
    if (kind === SEGMENT) filter.loadSegment(state, 1);
    if (kind !== END) return null;
    filter.loadHead(state, timeShift);
    filter.finishLoading();
    const [time, expiresAt] = [input.varint() + timeShift, input.double() + timeShift];
    // Items from the future would be out of order with those that come next.
    if (now !== null && time > now)
      throw new StateError('by the clock here, it was saved in the future; set the clocks, or try again');
    if ((now ?? time) - filter.createdAt > MAX_AGE_MS)
      throw new StateError('by the clock here, it is over 17 years old');
    if (expiresAt !== Number.POSITIVE_INFINITY && !Number.isInteger(expiresAt))
      throw new StateError('its expiry is no time');
    return { time, expiresAt };
  }
}
