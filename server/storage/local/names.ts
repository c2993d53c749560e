/** The files of a data directory. */

export const SNAPSHOT = 'snapshot';
export const LOCK = 'lock';
export const RESERVE = 'reserve';
export const NEW_SNAPSHOT = 'snapshot.tmp';
export const NEW_LOG = 'log.tmp';
/** While a file has this name, the snapshot and the logs count as deleted. */
export const DISCARDED = 'discarded';
export const SET_ASIDE_PREFIX = 'damaged-';

export interface LogName {
  readonly name: string;
  /** The position of its first record. */
  readonly start: number;
}

export function logName(start: number): string {
  return `log-${String(start).padStart(16, '0')}`;
}

/** The logs among `names`, oldest first. */
export function logsAmong(names: readonly string[]): LogName[] {
  return names
    .filter((name) => /^log-\d{16}$/.test(name))
    .sort()
    .map((name) => ({ name, start: Number(name.slice('log-'.length)) }));
}

export function isOurs(name: string): boolean {
  const fixed = [SNAPSHOT, LOCK, RESERVE, NEW_SNAPSHOT, NEW_LOG, DISCARDED];
  return fixed.includes(name) || name.startsWith(SET_ASIDE_PREFIX) || logsAmong([name]).length > 0;
}
