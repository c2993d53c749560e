import { DBF } from '../../../protocol/families/dbf.js';
import { roundBits, withDefaults } from '../../../protocol/families/descriptor.js';
import type { Options } from '../../../protocol/families.js';
import { formatDuration, formatOdds } from '../../../protocol/units.js';
import { FILTER_OVERHEAD, SEGMENT_OVERHEAD } from '../../memory/budget.js';
import { defaultShards, layoutFor, segmentCount } from '../../tables/segments.js';
import type { Algorithm, Load, Proposal } from '../core/algorithm.js';
import {
  bloomCapacity,
  bloomError,
  fixedBytes,
  layoutForBits,
  optimalBits,
  shardsForBits,
} from '../core/bloom-sizing.js';
import { refuseOptions } from '../core/errors.js';
import type { Plan } from '../core/filter.js';
import { type BloomSize, Dbf, NO_BLOOM } from './filter.js';
import { SPLIT_DIGESTS } from './segment.js';

/** Sizing aims a little under ERROR, because segments are not loaded quite evenly. */
const ERROR_MARGIN = 0.9;

export const dbf: Algorithm = { plan: planDbf, propose };

function propose({ items, window, error }: Load): Proposal {
  return {
    options: { duration: window, capacity: items, error },
    memory: 'fixed up to this load',
    promises: [
      `Remembers an item for ${formatDuration(window)} to ${formatDuration(2 * window)}.`,
      `Takes a new item for seen at most ${formatOdds(error)}, at any load.`,
    ],
  };
}

function planDbf(given: Options): Plan {
  return given.exact ? planExact(given) : planBloom(given);
}

function planExact(given: Options): Plan {
  refuseOptions(given, ['m', 'error'], 'does not go with EXACT, which grows with traffic; give one or the other');
  const { duration, capacity, entrybytes, partitions, ...rest } = withDefaults(DBF, given);
  const shards = rest.shards ?? defaultShards(capacity ?? 0, SPLIT_DIGESTS);
  const layout = layoutFor(shards, capacity ?? 0, SPLIT_DIGESTS);
  const plan: Plan = {
    family: DBF.name,
    options: { duration, capacity, entrybytes, exact: true, shards, partitions },
    bytes: FILTER_OVERHEAD + segmentCount(layout) * SEGMENT_OVERHEAD,
    create: (origin) => new Dbf(plan, origin, layout, NO_BLOOM),
  };
  return plan;
}

function planBloom(given: Options): Plan {
  const { duration, capacity, entrybytes, partitions, ...rest } = withDefaults(DBF, given);
  if (capacity === undefined)
    refuseOptions(given, ['error'], 'needs CAPACITY; size a DBF with M, or with CAPACITY and ERROR');
  else refuseOptions(given, ['m'], 'does not go with CAPACITY; size a DBF with M, or with CAPACITY and ERROR');
  const { bits, hashes, items, ...size } =
    capacity === undefined ? sizeByM(rest.m, rest.error) : sizeByLoad(capacity, rest.error);
  const shards = shardsForBits(given, bits);
  const layout = layoutForBits(shards, bits);
  const plan: Plan = {
    family: DBF.name,
    options: { duration, ...size, entrybytes, exact: false, shards, partitions },
    bytes: fixedBytes(layout, bits, 2, capacity === undefined ? 'M' : 'CAPACITY and ERROR'),
    create: (origin) => new Dbf(plan, origin, layout, { bits, hashes, items }),
  };
  return plan;
}

type Size = Options & BloomSize;

/** The rate that one of the two generations may have. */
function generationError(error: number): number {
  return (error / 2) * ERROR_MARGIN;
}

function sizeByM(m: number, error: number): Size {
  const bits = 2 ** m;
  const hashes = m > 26 ? 9 : m > 23 ? 10 : 11;
  return { m, bits, hashes, items: bloomCapacity(bits, hashes, generationError(error)) };
}

function sizeByLoad(capacity: number, error: number): Size {
  const target = generationError(error);
  const hashes = Math.max(1, Math.round(-Math.log2(target)));
  // The extra word is for tiny filters, whose fill varies too much for the formula.
  let bits = optimalBits(capacity, target) + 64;
  while (bloomError(bits, hashes, capacity) > target) bits = roundBits(bits * 1.002);
  return { capacity, error, bits, hashes, items: capacity };
}
