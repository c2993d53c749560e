import { CLAIMING_FIELDS, COMMON_OPTIONS, type Descriptor, DURATION, ITEM_COUNT, ON_REPEAT } from './descriptor.js';

export const WIN = {
  name: 'win',
  kind: 'claiming',
  about: 'Has the item come in the last WINDOW?',
  method: 'window',
  className: 'WindowFilter',
  options: {
    window: { ...DURATION, summary: 'How long an item is remembered.', default: 600_000, alterable: true },
    error: {
      kind: 'rate',
      min: 1e-9,
      max: 0.1,
      summary: 'The highest false-positive rate, at any load. ALTER can lower it, and a command may give a higher one.',
      default: 1e-9,
      alterable: true,
      isCeiling: true,
    },
    capacity: { ...ITEM_COUNT, summary: 'A hint: the items expected in one window.', alterable: true },
    onrepeat: ON_REPEAT,
    ...COMMON_OPTIONS,
  },
  fields: CLAIMING_FIELDS,
  period: ({ window }) => window as number | undefined,
  allowedError: () => undefined,
  fill: () => undefined,
} as const satisfies Descriptor;
