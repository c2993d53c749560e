import { createHash, timingSafeEqual } from 'node:crypto';
import { UNAUTHENTICATED_LIMITS } from '../../../protocol/limits.js';

/** The server keeps only this digest of a password. */
export function digestOf(password: Buffer): Buffer {
  return createHash('sha256').update(password).digest();
}

/** Gives the digest of a password that a client could send. `source` names it in an error, which never quotes it. */
export function checkedDigest(source: string, password: Buffer): Buffer {
  const limit = UNAUTHENTICATED_LIMITS.argumentBytes;
  if (password.length === 0) throw new Error(`${source} is empty`);
  if (password.length > limit) throw new Error(`${source} is longer than ${limit} bytes`);
  return digestOf(password);
}

/** Comparing digests takes the same time whatever the guess has right, its length included. */
export function matchesAny(digests: readonly Buffer[], guess: string): boolean {
  const guessed = digestOf(Buffer.from(guess, 'latin1'));
  return digests.filter((digest) => timingSafeEqual(digest, guessed)).length > 0;
}
