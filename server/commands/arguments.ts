import { CommandError } from '../../protocol/errors.js';

export const NOT_AN_INTEGER = 'value is not an integer or out of range';

export function syntaxError(): CommandError {
  return new CommandError('syntax error');
}

export function arityError(name: string): CommandError {
  return new CommandError(`wrong number of arguments for '${name}' command`);
}

/** A signed 64-bit integer, as strictly as Redis reads one. Past 2^53 it is rounded. */
export function parseInteger(text: string, problem = NOT_AN_INTEGER): number {
  if (!/^(?:0|-?[1-9]\d{0,18})$/.test(text) || BigInt.asIntN(64, BigInt(text)) !== BigInt(text))
    throw new CommandError(problem);
  return Number(text);
}

/** For comparing with a keyword; an argument may be megabytes long. */
export function keyword(text: string): string {
  return text.slice(0, 32).toLowerCase();
}
