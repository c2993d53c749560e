import {
  bloomFill,
  COMMON_OPTIONS,
  DECAYING_FIELD,
  type Descriptor,
  DURATION,
  ITEM_COUNT,
  MAX_FILTER_BITS,
  type Options,
  roundBits,
} from './descriptor.js';

/** It is also the rate of a filter that is sized by BITS. */
const DEFAULT_TIME_ERROR = 0.01;

function defaultError({ mode }: Options): number {
  return mode === 'stream' ? 0.001 : DEFAULT_TIME_ERROR;
}

function defaultHashes(given: Options): number {
  if (given.mode !== 'stream') return 7;
  return Math.max(1, Math.floor(Math.ceil(Math.log2(1 / Number(given.error ?? defaultError(given)))) / 2));
}

export const SBF = {
  name: 'sbf',
  kind: 'decaying',
  about: 'Has the item come lately? **A real repeat can be reported as new.**',
  method: 'sbf',
  className: 'SbfFilter',
  options: {
    mode: {
      kind: 'choice',
      choices: ['time', 'stream'],
      summary: 'Forget by the clock, or with each add.',
      default: 'time',
    },
    capacity: { ...ITEM_COUNT, summary: 'Time mode: the items to size for.', default: 1e6 },
    error: {
      kind: 'rate',
      min: 1e-9,
      max: 0.999,
      summary: 'The false-positive rate at capacity, or at the stable point. No load takes it past twice this.',
      default: defaultError,
      defaultNote: '0.01; stream 0.001',
    },
    decay: {
      kind: 'rate',
      min: 0,
      max: 1,
      summary: 'Time mode: the chance that a set bit is cleared in one interval.',
      default: 0.01,
      alterable: true,
    },
    interval: { ...DURATION, summary: 'Time mode: the time between decay steps.', default: 60_000, alterable: true },
    bits: {
      kind: 'count',
      min: 1,
      max: MAX_FILTER_BITS,
      share: 'divide',
      round: roundBits,
      summary: 'Time mode: the size, in place of CAPACITY and ERROR. Rounded up to a multiple of 64.',
    },
    hashes: {
      kind: 'count',
      min: 1,
      max: 64,
      summary: 'Cells set by an item. In time mode it goes with BITS.',
      default: defaultHashes,
      defaultNote: '7; stream from ERROR',
    },
    bytes: {
      kind: 'size',
      min: 8,
      max: MAX_FILTER_BITS / 8,
      share: 'divide',
      summary: 'Stream mode: the size.',
      default: 2 ** 20,
    },
    cellbits: {
      kind: 'count',
      min: 1,
      max: 8,
      js: 'cellBits',
      summary: 'Stream mode: the bits in a cell.',
      default: 1,
    },
    ...COMMON_OPTIONS,
  },
  fields: {
    decaying: { ...DECAYING_FIELD, summary: `Time mode: ${DECAYING_FIELD.summary}` },
    overfull: { kind: 'flag', summary: 'Time mode: 1 while the filter holds more than it was sized for.' },
    cells: { kind: 'size', summary: 'Stream mode: the number of cells.' },
    decrements: { kind: 'number', summary: 'Stream mode: the cells that each add wears down.' },
    stable_point: { kind: 'rate', summary: 'Stream mode: the share of zero cells at which the filter settles.' },
  },
  shapes: [
    {
      when: { mode: 'time' },
      always: ['bits', 'hashes', 'decay', 'interval', 'decaying', 'overfull'],
      sometimes: ['capacity', 'error'],
    },
    {
      when: { mode: 'stream' },
      always: ['bytes', 'error', 'cellbits', 'hashes', 'cells', 'decrements', 'stable_point'],
      sometimes: [],
    },
  ],
  period: ({ interval }) => interval as number | undefined,
  allowedError: ({ mode, error }) => (mode === 'time' ? Number(error ?? DEFAULT_TIME_ERROR) : undefined),
  fill: bloomFill,
} as const satisfies Descriptor;
