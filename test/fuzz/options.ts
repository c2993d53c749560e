import assert from 'node:assert/strict';
import { CommandError } from '../../protocol/errors.js';
import { FAMILY_NAMES, FAMILY_OPTIONS } from '../../protocol/families.js';
import { formatOptions, parseOptions } from '../../protocol/options.js';
import { MemoryBudget } from '../../server/memory/budget.js';
import { planFilter } from '../../server/plans.js';
import type { Random } from '../support/random.js';
import { mutate } from './mutate.js';

const ODD = ['', '0', '-1', '1e18', '1e-400', 'nan', 'Infinity', '0x10', '1_0', '5%', '1h30m', '2kb', '__proto__', '.'];
const UNITS = { duration: 'ms', size: '', count: '', rate: '' };

function valueFor(spec, random: Random) {
  if (spec.kind === 'flag') return [];
  if (random.below(12) === 0) return [random.pick(ODD)];
  if (spec.kind === 'choice') return [random.pick(spec.choices)];
  const low = spec.min || 1e-9;
  const between = low * (spec.max / low) ** ((random.below(1000) / 1000) ** 2);
  const value = random.pick([spec.min, spec.max, between, between, between, between]);
  return [`${spec.kind === 'rate' ? value : Math.round(value)}${UNITS[spec.kind]}`];
}

export function optionWords(family, random: Random) {
  const chosen = Object.entries(FAMILY_OPTIONS[family]).filter(() => random.below(3) === 0);
  return chosen.flatMap(([name, spec]) => [name, ...valueFor(spec, random)]);
}

/** Options are refused in words, or give a filter that works and that plans the same when it is loaded. */
export function fuzzOptions(random: Random) {
  const family = random.pick(FAMILY_NAMES);
  let words = optionWords(family, random);
  if (random.below(3) === 0)
    words = mutate(Buffer.from(words.join(' ')), random)
      .toString('latin1')
      .split(' ');
  const plan = attempt(() => planFilter(family, parseOptions(family, words)));
  if (!plan) return 'refused';
  const again = planFilter(family, JSON.parse(JSON.stringify(plan.options)));
  assert.deepEqual([again.options, again.bytes], [plan.options, plan.bytes]);
  const given = parseOptions(family, words);
  assert.deepEqual(parseOptions(family, formatOptions(family, given)), given);
  assert(plan.bytes > 0 && Number.isFinite(plan.bytes));
  if (plan.bytes > 2 ** 24) return 'planned';
  const filter = plan.create({ secret: random.bytes(16), now: 1000, budget: new MemoryBudget() });
  for (let item = 0; item < 8; item++) {
    const [lo, hi] = [random.below(2 ** 32) | 0, random.below(2 ** 32) | 0];
    // HOT may demote at that very touch.
    if (filter.add(lo, hi, 1000) === 1 && family !== 'hot') assert.equal(filter.check(lo, hi, 1000), 1);
  }
  assert(!Object.values(filter.info(2000)).some(Number.isNaN));
  return 'created';
}

function attempt(work) {
  try {
    return work();
  } catch (error) {
    if (!(error instanceof CommandError)) throw error;
    assert.match(error.message, /^[ -~]+$/);
    return null;
  }
}
