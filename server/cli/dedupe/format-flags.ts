/** What every format is given. */

export interface FormatFlags {
  readonly json?: boolean;
  readonly jsonField?: string[];
  readonly csv?: boolean;
  readonly csvField?: string[];
  readonly separator?: string;
  readonly quote?: string;
  readonly header?: boolean;
  readonly lines?: boolean;
  readonly ignoreField?: string[];
  readonly ignoreCase?: boolean;
}

/** What a format may tell the run about the file that it reads. */
export interface FileEvents {
  warn(message: string): void;
  /** These lines are dealt with, and are no records. */
  skip(lines: number): void;
  print(header: Buffer): Promise<void>;
}

/** The name of a column, without the differences that people do not mean. */
export const folded = (name: string): string => name.normalize().trim().replace(/\s+/g, ' ').toLowerCase();
