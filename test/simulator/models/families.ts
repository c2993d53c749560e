/** The options that the simulator gives to each family, and the model that goes with them. */
import { DbfModel, HotModel, TimeSbfModel } from '../../filters/models.js';
import { LifetimeModel } from './lifetimes.js';
import { DURATIONS } from './model.js';

/** These models take each step singly, so their periods are not short. */
const STEPS = [5000, 60_000, 3_600_000];

/** A HOT that is small enough for a tight memory has false positives, so only the least count is known. */
class CrowdedHotModel extends HotModel {
  override bounds(item: number): [number, number] {
    return [super.bounds(item)[0], 3];
  }
}

/** `period` names the option that ALTER changes. A flag has the value ''. The first shape makes the smallest filter. */
export const FAMILIES = {
  win: {
    period: 'window',
    periods: DURATIONS,
    defaults: { window: 600_000 },
    shapes: [{}, {}, { onrepeat: 'extend' }, { capacity: 2000 }, { shards: 3 }, { shards: 130 }],
    model: ({ window }) => new LifetimeModel(window, 1.1),
  },
  replay: {
    period: 'ttl',
    periods: DURATIONS,
    defaults: { ttl: 600_000 },
    shapes: [{}, {}, { onrepeat: 'extend' }, { maxitems: 20 }, { shards: 3 }, { shards: 130 }],
    model: ({ ttl }) => new LifetimeModel(ttl, 1),
  },
  dbf: {
    period: 'duration',
    periods: STEPS,
    shapes: [{ exact: '' }, { exact: '', shards: 4 }, { capacity: 2000, error: 1e-9 }],
    model: ({ duration }) => new DbfModel(duration),
  },
  sbf: {
    period: 'interval',
    periods: STEPS,
    shapes: [
      { capacity: 2000, error: 1e-9, decay: 1 },
      { capacity: 2000, error: 1e-9, decay: 0.1, shards: 2 },
    ],
    model: ({ interval, decay }) => new TimeSbfModel(interval, decay === 1 ? 1 : Number.POSITIVE_INFINITY),
  },
  hot: {
    period: 'interval',
    periods: STEPS,
    shapes: [{ width: 14, depth: 3, demoteat: 0.999 }],
    model: ({ interval, width, depth }) => new CrowdedHotModel(interval, { width, depth, demoteAt: 0.999 }),
  },
};
