/** A call that failed. Unless `code` is `UNKNOWN`, it changed nothing. */
export class EbbdError extends Error {
  /** The first word of the server's error, or `UNAVAILABLE`, `CLOSED`, `UNRELEASED`, `BUSY`, `TIMEOUT` or `LEASE_LOST`. */
  readonly code: string;

  constructor(code: string, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.name = new.target.name;
    this.code = code;
  }
}

/** The command was sent and may have been applied. Repeating an add could answer "seen" because of this attempt. */
export class OutcomeUnknownError extends EbbdError {
  constructor(reason: string, options?: { cause?: unknown }) {
    super('UNKNOWN', `the outcome is unknown: ${reason}`, options);
  }
}

/** Some items of a call for many failed. The others took effect, and their answers are in `results`. */
export class BatchError<Answer = boolean> extends EbbdError {
  declare readonly items: readonly unknown[];
  /** The answer or the error for each of `items`. */
  declare readonly results: readonly (Answer | EbbdError)[];

  constructor(items: readonly unknown[], results: readonly (Answer | EbbdError)[]) {
    const errors = results.filter((result) => result instanceof EbbdError);
    const cause = errors.find((error) => error instanceof OutcomeUnknownError) ?? errors[0];
    super(cause.code, `${errors.length} of ${results.length} items failed: ${cause.message}`, { cause });
    // Not enumerable, so that logging the error does not log the items.
    Object.defineProperties(this, { items: { value: items }, results: { value: results } });
  }
}

const OWN = { EbbdError, OutcomeUnknownError, BatchError };

// A minifier renames classes, and leaves keys alone.
for (const [name, errorClass] of Object.entries(OWN)) Object.defineProperty(errorClass, 'name', { value: name });

/**
 * A process may load both the ES module and the CommonJS build. The first leaves its classes under this key, and the other
 * exports those in place of its own. Raise the number with any change to them, since another release may be loaded too.
 */
const SHARED = Symbol.for('ebbd.errors.1');

// This does nothing if the key is taken, or if the global object is frozen.
Reflect.defineProperty(globalThis, SHARED, { value: OWN });
// @ts-expect-error JavaScript lets a class be reassigned.
// biome-ignore lint/suspicious/noClassAssign: Exported constants would make the declared types anonymous.
({ EbbdError, OutcomeUnknownError, BatchError } = Reflect.get(globalThis, SHARED) ?? OWN);
