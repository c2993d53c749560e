import { bloomFill, COMMON_OPTIONS, DECAYING_FIELD, type Descriptor, DURATION, ITEM_COUNT } from './descriptor.js';

/** It is also the rate of a filter that is sized by M. */
const DEFAULT_ERROR = 1e-6;

export const DBF = {
  name: 'dbf',
  kind: 'decaying',
  about: 'Has the item come in this period or the one before?',
  method: 'dbf',
  className: 'DbfFilter',
  options: {
    duration: {
      ...DURATION,
      summary: 'The period. An item lasts from one to two of them.',
      default: 600_000,
      alterable: true,
    },
    m: { kind: 'count', min: 8, max: 36, share: 'exponent', summary: 'Each generation has 2^M bits.', default: 23 },
    capacity: { ...ITEM_COUNT, summary: 'Items in one period; sizes the filter in place of M.' },
    error: {
      kind: 'rate',
      min: 1e-9,
      max: 0.5,
      summary: 'With CAPACITY: the false-positive rate of both generations together, at any load.',
      default: DEFAULT_ERROR,
    },
    entrybytes: {
      kind: 'count',
      min: 1,
      max: 8 * 1024 * 1024,
      js: 'entryBytes',
      summary: 'Refuse items of any other length.',
    },
    exact: { kind: 'flag', summary: 'Have no bits, and keep every item as a 64-bit digest.' },
    ...COMMON_OPTIONS,
  },
  fields: {
    hashes: { kind: 'number', summary: 'The bits that an item sets.' },
    bits: { kind: 'size', summary: 'The bits of one generation. An EXACT filter has none.' },
    decaying: DECAYING_FIELD,
    overfull: {
      kind: 'flag',
      summary: '1 while a generation has more items than its bits hold. An EXACT filter has none.',
    },
  },
  shapes: [
    {
      always: ['duration', 'hashes', 'decaying'],
      sometimes: ['m', 'capacity', 'error', 'entrybytes', 'exact', 'bits', 'overfull'],
    },
  ],
  infoNote: '`inserted` covers both periods, and `duplicates` only this one.',
  lengthOption: 'entrybytes',
  period: ({ duration }) => duration as number | undefined,
  allowedError: ({ exact, error }) => (exact ? undefined : Number(error ?? DEFAULT_ERROR)),
  fill: (info) => (info.exact === 1 ? undefined : bloomFill(info)),
} as const satisfies Descriptor;
