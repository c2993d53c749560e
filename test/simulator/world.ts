/** What the server should hold, and each state that it has been through. It shares no code with the server. */

export type Words = (string | number)[];

/** What a key holds. Earlier states share it, so it is changed only through `World.edit`. */
export interface Value {
  /** It stays the same through changes and renames. */
  readonly id: number;
  readonly type: string;
  expiresAt: number;
  // biome-ignore lint/suspicious/noExplicitAny: each type has fields of its own
  [field: string]: any;
}

/** A key that the contract leaves open, or that a crash left in doubt. Nothing is checked of it until it is deleted. */
export const UNKNOWN: Value = { id: 0, type: 'unknown', expiresAt: Number.POSITIVE_INFINITY };

export interface Change {
  readonly name: string;
  readonly before: Value | undefined;
  readonly after: Value | undefined;
}

/** It is no Error, since the search for a crash's state throws many, and a stack is slow to make. */
export class Mismatch {
  constructor(readonly message: string) {}
}

export function demand(holds: boolean, expected: string) {
  if (!holds) throw new Mismatch(`expected ${expected}`);
}

export function same(reply, expected) {
  if (reply !== expected) demand(JSON.stringify(reply) === JSON.stringify(expected), JSON.stringify(expected));
}

export function within(reply, [least, most]: [number, number]) {
  if (!(Number(reply) >= least && Number(reply) <= most)) demand(false, `${least} to ${most}, not ${reply}`);
}

export function isError(reply, code = ''): boolean {
  return typeof reply?.error === 'string' && reply.error.startsWith(code);
}

export function refused(reply, code: string) {
  demand(isError(reply, code), `the error ${code}`);
}

/** Copies an object, with the maps, the sets and the models in it. Their members are never changed in place. */
function copyOf(original) {
  const copy = Object.create(Object.getPrototypeOf(original));
  for (const [name, field] of Object.entries(original)) {
    if (field instanceof Map) copy[name] = new Map(field);
    else if (field instanceof Set) copy[name] = new Set(field);
    else copy[name] = typeof field === 'object' && field !== null ? copyOf(field) : field;
  }
  return copy;
}

export class World {
  readonly keys = new Map<string, Value>();
  /** The changes since the server started. Each member is stored whole or not at all. */
  history: Change[][] = [];
  /** Whether the server may be out of memory. */
  isTight = false;
  private open: Change[] = [];
  private lastId = 0;

  constructor(public now: number) {}

  get(name: string) {
    const value = this.keys.get(name);
    return value && this.now < value.expiresAt ? value : undefined;
  }

  names() {
    return [...this.keys.keys()].filter((name) => this.get(name));
  }

  set(name: string, after: Value | undefined) {
    const before = this.keys.get(name);
    if (before === after) return;
    this.open.push({ name, before, after });
    this.put(name, after);
  }

  create(name: string, type: string, fields = {}) {
    this.set(name, { id: ++this.lastId, type, expiresAt: Number.POSITIVE_INFINITY, ...fields });
    return this.keys.get(name);
  }

  edit(name: string): Value {
    this.set(name, copyOf(this.get(name)));
    return this.keys.get(name);
  }

  commit() {
    if (this.open.length > 0) this.history.push(this.open.splice(0));
  }

  /** Takes back the last member of the history, and gives it. */
  undo() {
    const changes = this.history.pop();
    for (const { name, before } of changes.toReversed()) this.put(name, before);
    return changes;
  }

  redo(changes: Change[]) {
    for (const { name, after } of changes) this.put(name, after);
  }

  /** Whether the reply is a refusal for lack of memory, at a time when that is allowed. */
  lacksMemory(reply) {
    return this.isTight && isError(reply, 'OOM');
  }

  private put(name: string, value: Value | undefined) {
    if (value) this.keys.set(name, value);
    else this.keys.delete(name);
  }
}
