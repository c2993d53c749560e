import { InvalidArgumentError, Option } from 'commander';
import { messageOf } from '../../protocol/errors.js';
import type { OptionSpec } from '../../protocol/families.js';
import { parseValue } from '../../protocol/options.js';

/** Reads a flag's value by the rules of the filters' own options. */
export function parserFor(spec: OptionSpec): (text: string) => number {
  return (text) => {
    try {
      return parseValue('It', spec, text) as number;
    } catch (error) {
      throw new InvalidArgumentError(`${messageOf(error).replace(/^It (?=\d)/, '')}.`);
    }
  };
}

export function ranged(kind: 'count' | 'size' | 'duration', min: number, max: number): (text: string) => number {
  return parserFor({ kind, min, max, summary: '' });
}

/** An empty value is most often a variable that a script failed to fill in. */
export function nonEmpty(text: string): string {
  if (text === '') throw new InvalidArgumentError('It must not be empty.');
  return text;
}

/** A flag that is also an environment variable: `--max-input` is EBBD_MAX_INPUT. */
export function setting(flags: string, description: string): Option {
  const option = new Option(flags, description);
  return option.env(`EBBD_${option.name().toUpperCase().replaceAll('-', '_')}`);
}

/** Kubernetes sets EBBD_PORT=tcp://HOST:PORT for a Service named ebbd, and EBBD_METRICS_PORT for ebbd-metrics. Neither is a setting. */
export function dropServiceLinks(env: NodeJS.ProcessEnv): void {
  for (const [name, value = ''] of Object.entries(env)) {
    if (/^EBBD_(\w+_)?PORT$/.test(name) && /^(tcp|udp|sctp):\/\//.test(value)) delete env[name];
  }
}

/**
 * The value of a flag that takes none. Commander counts any value of its variable as "given", but
 * EBBD_ALLOW_UNAUTHENTICATED=false must not open the door. `--no-persist` also answers to EBBD_PERSIST=false.
 */
export function switchValue(option: Option, fromCommandLine: boolean, env: NodeJS.ProcessEnv): boolean {
  const name = option.envVar as string;
  const opposite = option.negate ? readBoolean(name.replace('_NO_', '_'), env) : undefined;
  const given = fromCommandLine || (readBoolean(name, env) ?? opposite === false);
  return given !== option.negate;
}

function readBoolean(name: string, env: NodeJS.ProcessEnv): boolean | undefined {
  const text = env[name]?.trim().toLowerCase();
  if (!text) return undefined;
  if (['1', 'true', 'yes', 'on'].includes(text)) return true;
  if (['0', 'false', 'no', 'off'].includes(text)) return false;
  throw new Error(`${name} must be true or false`);
}

/** The user name and the password in the environment, for those that the URL lacks. */
export function credentialsFor(url: string): { username?: string; password?: string } {
  const { username, password } = URL.canParse(url) ? new URL(url) : { username: '', password: '' };
  return {
    username: (username === '' && process.env.EBBD_USER) || undefined,
    password: (password === '' && process.env.EBBD_PASSWORD) || undefined,
  };
}
