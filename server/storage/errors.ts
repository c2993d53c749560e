/** The version of everything stored: frames, records, snapshots, and the layout of the filters in them. */
export const FORMAT_VERSION = 3;

/** A place where stored data is not what was written. */
export interface Flaw {
  /** A file or an object. */
  readonly source: string;
  readonly offset: number;
  readonly problem: string;
}

/** Called for each flaw. If it returns instead of throwing, reading goes on with the data that is still valid. */
export type FlawHandler = (flaw: Flaw) => void;

export function describeFlaw({ source, offset, problem }: Flaw): string {
  return `${source} is damaged at offset ${offset}: ${problem}`;
}

export class DamageError extends Error {}

export const refuseFlaw: FlawHandler = (flaw) => {
  throw new DamageError(describeFlaw(flaw));
};

export class NewerFormatError extends Error {
  constructor(source: string, version: number) {
    super(`${source} has format ${version}, and this ebbd reads up to format ${FORMAT_VERSION}; run a newer ebbd`);
  }
}
