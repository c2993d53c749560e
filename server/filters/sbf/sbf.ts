import { roundBits, withDefaults } from '../../../protocol/families/descriptor.js';
import { SBF } from '../../../protocol/families/sbf.js';
import type { Options } from '../../../protocol/families.js';
import { formatDuration, formatOdds } from '../../../protocol/units.js';
import { segmentCount } from '../../tables/segments.js';
import type { Algorithm, Load, Proposal } from '../core/algorithm.js';
import { fixedBytes, layoutForBits, optimalBits, optimalHashes, shardsForBits } from '../core/bloom-sizing.js';
import { FilterError, refuseOptions } from '../core/errors.js';
import type { Plan } from '../core/filter.js';
import { StreamSbf, stablePoint } from './stream.js';
import { TimeSbf } from './time.js';

/** Bounds the work of one add. */
const MAX_DECREMENTS = 16_384;
const DECREMENTS_PER_ORDINARY_ADD = 64;
/** The stable point's formula takes an add to touch few of the cells. With this many to spare it is right to 1% or 2%. */
const CELLS_TO_SPARE = 50;

const PROPOSED_STEPS_A_WINDOW = 100;

export const sbf: Algorithm = { plan: planSbf, propose };

/** Takes the least decay that stops the filter from filling past ERROR under this load. */
function propose({ items, window, error }: Load): Proposal {
  const { bits, hashes } = planTime({ capacity: items, error }).options as Record<string, number>;
  const interval = Math.ceil(window / PROPOSED_STEPS_A_WINDOW);
  const fill = error ** (1 / hashes);
  const needed = (Math.expm1((items * hashes * interval) / window / bits) * (1 - fill)) / fill;
  const decay = Math.min(1, Number((needed * 1.05).toPrecision(2)));
  const halfLife = interval * Math.max(1, Math.round(-Math.LN2 / (hashes * Math.log1p(-decay))));
  return {
    options: { capacity: items, error, decay, interval },
    memory: 'fixed',
    promises: [
      `Forgets at random and misses repeats: about half of the items are gone after ${formatDuration(halfLife)}.`,
      `Takes a new item for seen about ${formatOdds(error)} at this load, and at most twice as often above it.`,
    ],
  };
}

function planSbf(given: Options): Plan {
  return given.mode === 'stream' ? planStream(given) : planTime(given);
}

function planTime(given: Options): Plan {
  refuseOptions(given, ['bytes', 'cellbits'], 'needs MODE stream');
  const { decay, interval, partitions } = withDefaults(SBF, given);
  const size = timeSize(given);
  const shards = shardsForBits(given, size.bits);
  const layout = layoutForBits(shards, size.bits);
  const plan: Plan = {
    family: SBF.name,
    options: { mode: 'time', ...size, decay, interval, shards, partitions },
    bytes: fixedBytes(layout, size.bits, 1, 'CAPACITY and ERROR'),
    create: (origin) => new TimeSbf(plan, origin, layout),
  };
  return plan;
}

function timeSize(given: Options): Options & { bits: number } {
  const { capacity, error, bits, hashes } = withDefaults(SBF, given);
  const advice = 'size an SBF with CAPACITY and ERROR, or with BITS and HASHES';
  const needed = optimalBits(capacity, error);
  const byLoad = { capacity, error, bits: needed, hashes: optimalHashes(needed, capacity) };
  // Resolved options hold all four, and must plan the same filter again when it is loaded.
  if (Object.entries(byLoad).every(([name, value]) => given[name] === value)) return byLoad;
  if (bits !== undefined) {
    refuseOptions(given, ['capacity', 'error'], `does not go with BITS; ${advice}`);
    return { bits: roundBits(bits), hashes };
  }
  refuseOptions(given, ['hashes'], `needs BITS; ${advice}`);
  return byLoad;
}

function planStream(given: Options): Plan {
  refuseOptions(
    given,
    ['capacity', 'decay', 'interval', 'bits'],
    'needs MODE time; MODE stream takes BYTES, ERROR, CELLBITS, HASHES',
  );
  const { bytes, error, cellbits, hashes, partitions } = withDefaults(SBF, given);
  const shape = { cells: Math.floor((bytes * 8) / cellbits), cellBits: cellbits, hashes, decrements: 1 };
  const mostDecrements = Math.min(MAX_DECREMENTS, shape.cells);
  while (hashes >= shape.cells || (1 - stablePoint(shape)) ** hashes > error) {
    if (++shape.decrements > mostDecrements) {
      throw new FilterError(
        `ERROR ${error} needs more than ${mostDecrements} decrements an add; raise ERROR, BYTES or HASHES, or lower CELLBITS`,
      );
    }
  }
  const leastCells = CELLS_TO_SPARE * hashes * (hashes + shape.decrements / (2 ** cellbits - 1));
  if (shape.cells < leastCells) {
    const least = 2 ** Math.ceil(Math.log2((leastCells * cellbits * 1.1) / 8));
    throw new FilterError(`BYTES ${bytes} is too small to keep to ERROR ${error}; raise BYTES to ${least}`);
  }
  const shards = shardsForBits(given, bytes * 8);
  const layout = layoutForBits(shards, bytes * 8);
  const plan: Plan = {
    family: SBF.name,
    options: { mode: 'stream', bytes, error, cellbits, hashes, shards, partitions },
    // Each segment rounds up to a whole byte, and has one to spare.
    bytes: fixedBytes(layout, bytes * 8, 1, 'BYTES') + 2 * segmentCount(layout),
    addWeight: Math.ceil(shape.decrements / DECREMENTS_PER_ORDINARY_ADD),
    create: (origin) => new StreamSbf(plan, origin, layout, shape),
  };
  return plan;
}
