/** Turns counters into rates. A history is oldest first, and NaN stands for a figure that is not known. */
import type { InfoTexts, TopReading } from './reading.js';

/** A filter's rates are taken over this many readings, so that a slow one does not flicker. */
const FILTER_READINGS = 6;
const SECONDS_IN_DAY = 86_400;

export interface FilterRates {
  readonly filter: InfoTexts;
  readonly adds: number;
  readonly duplicateShare: number;
  readonly wrongPerDay: number;
}

/** A counter that went down was reset, as by a restart. */
function growth(before: InfoTexts | null | undefined, after: InfoTexts | null | undefined, name: string): number {
  const change = Number(after?.[name]) - Number(before?.[name]);
  return change >= 0 ? change : Number.NaN;
}

/** Commands a second on one node, up to reading number `index`. */
export function commandRate(history: readonly TopReading[], index: number, address: string): number {
  if (index === 0) return Number.NaN;
  const [before, after] = [history[index - 1], history[index]];
  const fieldsIn = ({ nodes }: TopReading) => nodes.find((node) => node.address === address)?.fields;
  return (1000 * growth(fieldsIn(before), fieldsIn(after), 'total_commands_processed')) / (after.at - before.at);
}

function ratesOf(filter: InfoTexts, at: number, earlier: readonly TopReading[]): FilterRates {
  for (const reading of earlier) {
    const before = reading.nodes
      .flatMap((node) => node.filters)
      .find(({ key, db }) => key === filter.key && db === filter.db);
    const perSecond = (name: string): number => (1000 * growth(before, filter, name)) / (at - reading.at);
    const adds = perSecond('inserted') + perSecond('duplicates');
    if (Number.isNaN(adds)) continue;
    // Only a new item can be dropped wrongly, and those that were are among the duplicates.
    const error = Number(filter.estimated_error);
    const wrong = (perSecond('inserted') * error) / (1 - error);
    return { filter, adds, duplicateShare: perSecond('duplicates') / adds, wrongPerDay: wrong * SECONDS_IN_DAY };
  }
  return { filter, adds: Number.NaN, duplicateShare: Number.NaN, wrongPerDay: Number.NaN };
}

/** Busiest first. */
export function filterRates(history: readonly TopReading[]): FilterRates[] {
  const { at, nodes } = history[history.length - 1];
  const earlier = history.slice(-FILTER_READINGS, -1);
  return nodes
    .flatMap((node) => node.filters.map((filter) => ratesOf(filter, at, earlier)))
    .sort((a, b) => (b.adds || 0) - (a.adds || 0));
}
