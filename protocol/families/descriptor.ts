/** A descriptor declares one family of filter. The commands, INFO, the client, the library and the docs derive from it. */

export type OptionValue = number | string | boolean;

/** Option values by lower-case name. Durations are in milliseconds and sizes in bytes. */
export type Options = Readonly<Record<string, OptionValue | undefined>>;

/** The fields of a filter's INFO, under the names that the server gives them. */
export type InfoFields = Record<string, number | string>;

interface OptionTraits {
  readonly summary: string;
  /** The value in force when none is given. It is a function if it depends on the other options. */
  readonly default?: OptionValue | ((given: Options) => OptionValue);
  /** What the reference says of a default that is not one plain value. */
  readonly defaultNote?: string;
  /** The option's name in JavaScript, if that is not its lower-case name. */
  readonly js?: string;
  /**
   * How partitions share the value: it is divided among them, or it is the exponent of a size that is divided.
   * Without this, each partition gets the same value.
   */
  readonly share?: 'divide' | 'exponent';
  /** Whether ALTER can change it. */
  readonly alterable?: true;
  /** Whether it is an upper bound, so that a filter with a lower value serves a command too. ALTER cannot raise it. */
  readonly isCeiling?: true;
  /** Gives the value that a filter holds when it was given this one. */
  readonly round?: (value: number) => number;
}

export type OptionSpec = OptionTraits &
  (
    | { readonly kind: 'duration' | 'size' | 'count' | 'rate'; readonly min: number; readonly max: number }
    | { readonly kind: 'choice'; readonly choices: readonly string[] }
    | { readonly kind: 'flag' }
  );

/** A field of INFO that is not an option. */
export interface FieldSpec {
  /**
   * Over partitions, counters are summed, and a size is multiplied by their number. A flag is 1 or 0 on the wire, and
   * a rate is a double.
   */
  readonly kind: 'counter' | 'size' | 'number' | 'rate' | 'flag';
  readonly summary: string;
}

/** Which options and fields an INFO has, besides those that every family has. */
export interface InfoShape {
  /** The options whose values select this shape, if the family has several. */
  readonly when?: Options;
  readonly always: readonly string[];
  readonly sometimes: readonly string[];
}

/**
 * Which verbs a family has. A `seen` family answers new or seen. A `claiming` one can also delete and claim items, and
 * a `decaying` one can stop, start and step its forgetting. A `counting` one answers with a count.
 */
export type FamilyKind = 'seen' | 'claiming' | 'decaying' | 'counting';

export interface Descriptor {
  /** In lower case. It is the prefix of the family's commands. */
  readonly name: string;
  readonly kind: FamilyKind;
  /** The question that it answers, for the reference. */
  readonly about: string;
  /** The client's method that gives a handle. */
  readonly method: string;
  /** The library's class. */
  readonly className: string;
  readonly options: Readonly<Record<string, OptionSpec>>;
  readonly fields: Readonly<Record<string, FieldSpec>>;
  /** Without this, INFO always has each field and each option that has a default, and sometimes the other options. */
  readonly shapes?: readonly InfoShape[];
  /** What the reference adds about the fields that every family has. */
  readonly infoNote?: string;
  /** The option that sets the length of every item, if there is one. */
  readonly lengthOption?: string;
  /** The option that limits the number of items, if there is one. */
  readonly limitOption?: string;
  /**
   * The milliseconds that the filter's clock takes to forget something, or undefined if it has no clock. For a
   * claiming family, it is how long an item is certain to be remembered.
   */
  period(options: Options): number | undefined;
  /** The false-positive rate that the filter is sized for, or undefined if no load can make it overfull. */
  allowedError(options: Options): number | undefined;
  /** How full the filter is, from 0 to 1, or undefined if it grows. */
  fill(info: InfoFields): number | undefined;
}

const TEN_YEARS = 3650 * 86_400_000;
export const MAX_CAPACITY = 1e11;
export const MAX_FILTER_BITS = 2 ** 39;

/** The range of every duration. */
export const DURATION = { kind: 'duration', min: 1, max: TEN_YEARS } as const;

/** The range of every number of items. */
export const ITEM_COUNT = { kind: 'count', min: 1, max: MAX_CAPACITY, share: 'divide' } as const;

export const COMMON_OPTIONS = {
  shards: {
    kind: 'count',
    min: 1,
    max: 1024,
    summary: 'Instances that the filter is split into by item hash.',
    defaultNote: 'from the size',
  },
  partitions: {
    kind: 'count',
    min: 1,
    max: 16_384,
    summary: 'Keys that clients spread the filter over. Each refuses the items of the others.',
    default: 1,
  },
} as const satisfies Descriptor['options'];

export const ON_REPEAT = {
  kind: 'choice',
  choices: ['keep', 'extend'],
  js: 'onRepeat',
  summary: "Whether a repeat leaves the item's lifetime as it is, or starts it again.",
  default: 'keep',
  alterable: true,
} as const;

/** Every INFO has these, and `type`. */
export const COMMON_FIELDS = {
  memory_bytes: { kind: 'counter', summary: 'All that the filter holds or has reserved.' },
  inserted: { kind: 'counter', summary: 'Adds that replied 1, since creation or `CLEAR`.' },
  duplicates: { kind: 'counter', summary: 'Adds that replied 0. A refusal counts as neither.' },
  estimated_error: { kind: 'rate', summary: 'The false-positive rate at the present fill.' },
  default_options: {
    kind: 'flag',
    summary: '1 if every option has its default, as when an add created the filter.',
  },
  segments: { kind: 'counter', summary: 'The internal parts that the filter is split into.' },
} as const satisfies Descriptor['fields'];

export const CLAIMING_FIELDS = {
  items: { kind: 'counter', summary: 'The items held now.' },
  claims: { kind: 'counter', summary: 'The claims held now.' },
  claims_expired: { kind: 'counter', summary: 'The claims whose lease ran out before they were done or released.' },
} as const satisfies Descriptor['fields'];

export const DECAYING_FIELD = { kind: 'flag', summary: '0 while decay is stopped, and otherwise 1.' } as const;

/** The fill of a Bloom filter. Its false-positive rate is its fill to the power of its hashes. */
export function bloomFill(info: InfoFields): number {
  return Number(info.estimated_error) ** (1 / Number(info.hashes ?? 1));
}

type ValueOf<Spec> = Spec extends { kind: 'choice'; choices: readonly (infer Choice)[] }
  ? Choice
  : Spec extends { kind: 'flag' }
    ? boolean
    : number;

/** A family's options by their lower-case names, with the defaults filled in. */
export type Values<Family extends Descriptor> = {
  -readonly [Name in keyof Family['options']]: Family['options'][Name] extends { default: unknown }
    ? ValueOf<Family['options'][Name]>
    : ValueOf<Family['options'][Name]> | undefined;
};

/** Gives every option of the family, in the order of its descriptor. The given values must be in range. */
export function withDefaults<Family extends Descriptor>(family: Family, given: Options): Values<Family> {
  const values: Record<string, OptionValue | undefined> = {};
  for (const [name, spec] of Object.entries(family.options)) {
    values[name] = given[name] ?? (typeof spec.default === 'function' ? spec.default(given) : spec.default);
  }
  return values as Values<Family>;
}

/** The name of an option in INFO. */
export function infoName(name: string, spec: OptionSpec): string {
  return spec.kind === 'duration' ? `${name}_ms` : name;
}

/** Rounds up to whole 64-bit words. */
export function roundBits(bits: number): number {
  return Math.ceil(bits / 64) * 64;
}
