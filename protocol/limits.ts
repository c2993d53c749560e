const KIB = 1024;
const MIB = 1024 * KIB;

export interface FrameLimits {
  readonly argumentBytes: number;
  readonly arguments: number;
  readonly requestBytes: number;
  readonly inlineBytes: number;
}

export const MAX_KEY_BYTES = 64 * KIB;

/** The longest value of a string key. */
export const MAX_VALUE_BYTES = MIB;

/** The most items, or keys, in one command. */
export const MAX_ITEMS = 100_000;

/** The longest token of a claim. */
export const MAX_TOKEN_BYTES = 256;

export const FRAME_LIMITS: FrameLimits = {
  argumentBytes: 8 * MIB,
  arguments: 1_048_576,
  requestBytes: 64 * MIB,
  inlineBytes: 64 * KIB,
};

/** These are enough for HELLO with a password, so a client that has given none can make the server hold very little. */
export const UNAUTHENTICATED_LIMITS: FrameLimits = {
  argumentBytes: 4 * KIB,
  arguments: 10,
  requestBytes: 16 * KIB,
  inlineBytes: 8 * KIB,
};

/** How long a cluster node's event loop may be busy before the node is taken for hung, and replaced. */
export const MAX_BUSY_MS = 10_000;

/** As in Redis. A cluster has only the first. */
export const DATABASES = 16;
