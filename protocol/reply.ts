/** A reply as a value. A number is an integer, and a string is a bulk string with one character for each byte. */
export type Reply =
  | number
  | string
  | null
  | readonly Reply[]
  | { readonly kind: 'status' | 'verbatim'; readonly text: string }
  | { readonly kind: 'bytes'; readonly bytes: Uint8Array }
  /** Its members lie in `bytes` from `start` on. The writer may keep that buffer, so the reply can be written only once. */
  | { readonly kind: 'encoded array'; readonly count: number; readonly bytes: Buffer; readonly start: number }
  | { readonly kind: 'double'; readonly value: number }
  | { readonly kind: 'set'; readonly members: readonly Reply[] }
  | { readonly kind: 'map'; readonly entries: readonly (readonly [Reply, Reply])[] };

export function status(text: string): Reply {
  return { kind: 'status', text };
}

export const OK = status('OK');

export function verbatim(text: string): Reply {
  return { kind: 'verbatim', text };
}

/** A bulk string that is too large to pass through a JavaScript string cheaply. */
export function bulk(bytes: Uint8Array): Reply {
  return { kind: 'bytes', bytes };
}

export function double(value: number): Reply {
  return { kind: 'double', value };
}

export function set(members: readonly Reply[]): Reply {
  return { kind: 'set', members };
}

/** Fields that are undefined are left out. */
export function map(fields: Record<string, Reply | undefined>): Reply {
  return {
    kind: 'map',
    entries: Object.entries(fields).filter((entry): entry is [string, Reply] => entry[1] !== undefined),
  };
}
