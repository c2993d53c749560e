import { CommandError, quoted } from './errors.js';
import { COMMON_OPTIONS } from './families/descriptor.js';
import { FAMILY_OPTIONS, type FamilyName, type OptionSpec, type Options, type OptionValue } from './families.js';
import { formatDuration, formatSize, parseCount, parseDuration, parseRate, parseSize } from './units.js';

const PARSERS = { duration: parseDuration, size: parseSize, count: parseCount, rate: parseRate };

/** What an option accepts, in words. */
export function describeAllowed(spec: OptionSpec): string {
  switch (spec.kind) {
    case 'flag':
      return 'a flag with no value';
    case 'choice':
      return spec.choices.join(' or ');
    case 'duration':
      return `a duration with a unit (500ms, 90s, 1h30m) from ${formatDuration(spec.min)} to ${formatDuration(spec.max)}`;
    case 'size':
      return `a size (512kb, 1mb) from ${formatSize(spec.min)} to ${formatSize(spec.max)}`;
    case 'count':
      return `a whole number from ${spec.min} to ${spec.max}`;
    case 'rate':
      return `a rate (0.001, 0.1%) from ${spec.min} to ${spec.max}`;
  }
}

function isAllowed(spec: OptionSpec, value: unknown): value is OptionValue {
  if (spec.kind === 'flag') return typeof value === 'boolean';
  if (spec.kind === 'choice') return spec.choices.includes(value as string);
  if (typeof value !== 'number' || !(value >= spec.min && value <= spec.max)) return false;
  return spec.kind === 'rate' || Number.isInteger(value);
}

function specOf(family: FamilyName, name: string): OptionSpec {
  const specs = FAMILY_OPTIONS[family];
  if (Object.hasOwn(specs, name)) return specs[name];
  const allowed = Object.keys(specs).join(', ').toUpperCase();
  throw new CommandError(`unknown option ${quoted(name.toUpperCase())}; ${family.toUpperCase()} takes ${allowed}`);
}

/** Whether `word` names an option that is followed by a value. */
export function takesValue(family: FamilyName, word: string): boolean {
  const name = word.toLowerCase();
  return Object.hasOwn(FAMILY_OPTIONS[family], name) && FAMILY_OPTIONS[family][name].kind !== 'flag';
}

/** Parses one value; `label` is what the error calls the option. */
export function parseValue(label: string, spec: OptionSpec, text: string): OptionValue {
  if (spec.kind === 'duration' && /^\d{1,20}(\.\d{1,20})?$/.test(text) && Number(text) > 0) {
    throw new CommandError(`${label} ${text} has no unit: write ${text}s or ${text}ms`);
  }
  const value = spec.kind === 'choice' || spec.kind === 'flag' ? text.toLowerCase() : PARSERS[spec.kind](text);
  if (isAllowed(spec, value)) return value;
  throw new CommandError(`${label} must be ${describeAllowed(spec)}, not ${quoted(text)}`);
}

/** Parses `NAME value ...` words. Whether the options agree with each other is the family's business. */
export function parseOptions(family: FamilyName, words: readonly string[]): Options {
  const options: Record<string, OptionValue> = {};
  for (let at = 0; at < words.length; ) {
    const name = words[at++].toLowerCase();
    const spec = specOf(family, name);
    const label = name.toUpperCase();
    if (name in options) throw new CommandError(`${label} is given twice; give it once`);
    if (spec.kind === 'flag') options[name] = true;
    else if (at < words.length) options[name] = parseValue(label, spec, words[at++]);
    else throw new CommandError(`${label} needs a value: ${describeAllowed(spec)}`);
  }
  return options;
}

/** Checks options that did not come through `parseOptions`, such as stored ones. */
export function checkOptions(family: FamilyName, options: Options): void {
  for (const [name, value] of Object.entries(options)) {
    const spec = specOf(family, name);
    if (value !== undefined && !isAllowed(spec, value)) {
      throw new CommandError(`${name.toUpperCase()} must be ${describeAllowed(spec)}, not ${quoted(String(value))}`);
    }
  }
}

function formatValue(spec: OptionSpec, value: OptionValue | undefined): string {
  if (value === undefined || value === false) return 'not set';
  if (value === true) return 'set';
  return spec.kind === 'duration' ? formatDuration(value as number) : String(value);
}

/** The inverse of `parseOptions`. */
export function formatOptions(family: FamilyName, options: Options): string[] {
  return Object.entries(options).flatMap(([name, value]) => {
    if (value === undefined || value === false) return [];
    return value === true ? [name.toUpperCase()] : [name.toUpperCase(), formatValue(specOf(family, name), value)];
  });
}

/** The options of a filter that exists. `former` has the value that each altered one had before its last change. */
export interface OptionsInForce {
  readonly family: FamilyName;
  readonly options: Options;
  readonly former?: Options;
}

/** Gives the name of the first option in `given` that has neither the filter's value nor its former one, if any has. */
export function findMismatch(given: Options, { family, options, former }: OptionsInForce): string | undefined {
  return Object.keys(given).find((name) => {
    const spec = specOf(family, name);
    const value = spec.round?.(given[name] as number) ?? given[name];
    if (spec.isCeiling && Number(value) > Number(options[name])) return false;
    return value !== options[name] && value !== former?.[name];
  });
}

/** Throws unless every option in `given` matches. With the filter's `key`, the error names the ALTER that would help. */
export function requireMatch(given: Options, inForce: OptionsInForce, key?: string): void {
  const name = findMismatch(given, inForce);
  if (name === undefined) return;
  const spec = specOf(inForce.family, name);
  const [label, value] = [name.toUpperCase(), formatValue(spec, given[name])];
  const word = /^[\w:{}./-]{1,128}$/.test(key ?? '') ? key : '<key>';
  const alter = `; to change it, run ${inForce.family.toUpperCase()}.ALTER ${word} ${label} ${value}`;
  throw new CommandError(
    `the filter exists with ${label} ${formatValue(spec, inForce.options[name])}, but this command gives ${value}` +
      (spec.alterable && key !== undefined ? alter : ''),
  );
}

/** Throws unless there is a change, and ALTER can make every one. */
export function requireAlterable(family: FamilyName, changes: Options): void {
  const specs = FAMILY_OPTIONS[family];
  const takes = `ALTER takes ${Object.keys(specs)
    .filter((name) => specs[name].alterable)
    .join(', ')
    .toUpperCase()}`;
  if (Object.keys(changes).length === 0) throw new CommandError(`no option is given; ${takes}`);
  const fixed = Object.keys(changes).find((name) => !specOf(family, name).alterable);
  if (fixed === undefined) return;
  const decides = fixed in COMMON_OPTIONS ? 'where each item is kept' : 'the form in which items are kept';
  throw new CommandError(
    `${fixed.toUpperCase()} cannot change: it decides ${decides}, and a filter does not have the items to add them again; ${takes}`,
  );
}
