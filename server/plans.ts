/** The list of algorithms, and the way from a user's options to one of them. */
import { CommandError } from '../protocol/errors.js';
import { MAX_CAPACITY } from '../protocol/families/descriptor.js';
import { WIN } from '../protocol/families/win.js';
import { FAMILY_OPTIONS, type FamilyName, type Options } from '../protocol/families.js';
import { checkOptions, requireAlterable } from '../protocol/options.js';
import type { Algorithm } from './filters/core/algorithm.js';
import { FilterError } from './filters/core/errors.js';
import type { BloomTraits, Plan } from './filters/core/filter.js';
import { dbf } from './filters/dbf/dbf.js';
import { hot } from './filters/hot/hot.js';
import { replay } from './filters/replay/replay.js';
import { sbf } from './filters/sbf/sbf.js';
import { planWin, type WinPlan, win } from './filters/win/win.js';

/** In the order that `ebbd plan` shows them. */
export const ALGORITHMS: Record<FamilyName, Algorithm> = { win, replay, dbf, sbf, hot };

/** The window of a filter that never forgets. It is a thousand years, which no option can ask for. */
export const FOREVER = 1000 * 365 * 86_400_000;
/** This many probes meet the smallest error rate that a double can hold. */
const MAX_PROBES = 36;

const MAX_REMEMBERED_PLANS = 4096;
const plans = new Map<string, Plan>();

/** WIN's default ERROR in formats 1 and 2. */
const OLD_WIN_DEFAULTS = { error: 1e-6 };

/** What is stored of a plan besides its family and its options. */
export interface Traits extends Pick<WinPlan, 'former' | 'bloom' | 'isSet' | 'isLean'> {
  /** Whether an add that named no options created the filter, and no command has named any since. */
  readonly isProvisional?: boolean;
  /**
   * Formats 1 and 2 let a partition hold the items of other partitions. Such a filter answers for any item until a
   * command names its PARTITIONS, as a client that spreads items does on first use.
   */
  readonly takesAnyItem?: boolean;
}

export function traitsOf({ former, bloom, isSet, isLean, isProvisional, takesAnyItem }: Traits): Traits {
  return { former, bloom, isSet, isLean: !!isLean, isProvisional: !!isProvisional, takesAnyItem: !!takesAnyItem };
}

/** Filters with the same options share one plan, which saves memory and makes comparing their options cheap. */
function shared(plan: Plan & Traits): Plan {
  const name = plan.family + JSON.stringify([plan.options, traitsOf(plan)]);
  const known = plans.get(name);
  if (known) return known;
  if (plans.size >= MAX_REMEMBERED_PLANS) plans.clear();
  const defaults = ALGORITHMS[plan.family].plan(plan.isLean ? OLD_WIN_DEFAULTS : {});
  plan.isDefault = JSON.stringify(plan.options) === JSON.stringify(defaults.options);
  plans.set(name, plan);
  return plan;
}

/** Stored traits may come from a damaged or forged file. */
function checkBloom(family: FamilyName, { capacity, expansion, probes }: BloomTraits): void {
  const isCount = (value: number, min: number, max: number): boolean =>
    Number.isInteger(value) && value >= min && value <= max;
  if (
    family !== 'win' ||
    !isCount(capacity, 1, MAX_CAPACITY) ||
    !isCount(expansion, 0, MAX_CAPACITY) ||
    !isCount(probes, 1, MAX_PROBES)
  )
    throw new CommandError('a filter has options that no BF command could have given it');
}

/** Fills in the defaults and works out the size, allocating nothing. Throws a CommandError that names a bad option. */
export function planFilter(family: FamilyName, given: Options, traits: Traits = {}): Plan {
  const { former, bloom, isSet, isLean, isProvisional, takesAnyItem } = traits;
  if (bloom !== undefined) checkBloom(family, bloom);
  if (isSet && (family !== 'win' || given.window !== FOREVER || bloom !== undefined))
    throw new CommandError('a set has options that SADD could not have given it');
  for (const options of [given, former ?? {}])
    checkOptions(family, (bloom || isSet) && options.window === FOREVER ? { ...options, window: undefined } : options);
  try {
    const plan = family === 'win' ? planWin(given, isLean || bloom !== undefined) : ALGORITHMS[family].plan(given);
    return shared(Object.assign(plan, { former, bloom, isSet, isProvisional, takesAnyItem }));
  } catch (error) {
    throw error instanceof FilterError ? new CommandError(error.message) : error;
  }
}

/** At WIN's lowest ERROR a filter never shortens its digests. */
export const SET_PLAN = planFilter('win', { window: FOREVER, error: WIN.options.error.min }, { isSet: true });

/** The plan that a filter has after an ALTER. It is the same plan if nothing changes, so ALTER can be sent twice. */
export function alteredPlan(plan: Plan & Traits, changes: Options): Plan {
  const { family, options, bloom, takesAnyItem } = plan;
  requireAlterable(family, changes);
  const changed = Object.keys(changes).filter((name) => changes[name] !== options[name]);
  if (changed.length === 0 && !plan.isProvisional) return plan;
  const raised = changed.find((name) => raisesCeiling(plan, name, changes));
  if (raised !== undefined)
    throw new CommandError(`${raised.toUpperCase()} can only be lowered, and the filter has ${options[raised]}`);
  const former = { ...plan.former, ...Object.fromEntries(changed.map((name) => [name, options[name]])) };
  const isLean = plan.isLean && !changed.includes('error');
  return planFilter(family, { ...options, ...changes }, { former, bloom, isLean, takesAnyItem });
}

function raisesCeiling({ family, options }: Plan, name: string, given: Options): boolean {
  return FAMILY_OPTIONS[family][name].isCeiling === true && Number(given[name]) > Number(options[name]);
}

/** The typed client gives PARTITIONS 1 unasked, so that does not count. */
export function namesOptions(given: Options): boolean {
  return Object.keys(given).some((name) => name !== 'partitions' || given.partitions !== 1);
}

/** Whether `given` names something that the filter has left open so far. */
export function isSettledBy(plan: Plan & Traits, given: Options): boolean {
  if (plan.takesAnyItem) return given.partitions !== undefined;
  return plan.isProvisional === true && namesOptions(given);
}

/** Needs `isSettledBy`. A provisional plan takes the options that ALTER could give it, and has no former values to accept. */
export function settledPlan(plan: Plan & Traits, given: Options): Plan {
  const { family, options } = plan;
  if (plan.takesAnyItem) return planFilter(family, options, { ...traitsOf(plan), takesAnyItem: false });
  const taken = Object.entries(given).filter(
    ([name]) => FAMILY_OPTIONS[family][name].alterable && !raisesCeiling(plan, name, given),
  );
  return planFilter(family, { ...options, ...Object.fromEntries(taken) }, { former: {} });
}
