/** What a filter is created with, as both the log and the snapshot hold it. */
import { isFamilyName, type Options } from '../../protocol/families.js';
import { MAX_KEY_BYTES } from '../../protocol/limits.js';
import type { BloomTraits, Plan } from '../filters/core/filter.js';
import { SECRET_BYTES } from '../kernel/layout.js';
import { bytesIn } from '../kernel/siphash.js';
import type { Identity } from '../keyspace/entry.js';
import { planFilter, traitsOf } from '../plans.js';
import { type ByteReader, ByteWriter } from './bytes.js';

const storedPlans = new WeakMap<Plan, Buffer>();
/** A log names the same plan for key after key. */
let lastRead: { stored: Uint8Array; plan: Plan } | null = null;

export function writePlan(out: ByteWriter, plan: Plan): void {
  let stored = storedPlans.get(plan);
  if (stored === undefined) {
    const scratch = new ByteWriter();
    scratch.text(plan.family);
    // The defaults are filled in, so that a change of default cannot change a stored filter.
    scratch.text(JSON.stringify({ ...plan.options, ...traitsOf(plan) }));
    stored = scratch.written;
    storedPlans.set(plan, stored);
  }
  out.raw(stored);
}

export function readPlan(input: ByteReader): Plan {
  if (lastRead !== null && input.skipIfNext(lastRead.stored)) return lastRead.plan;
  const start = input.at;
  const name = input.text();
  const options = input.text();
  if (!isFamilyName(name)) throw new Error('a filter is of no known family');
  const { former, bloom, isSet, isLean, isProvisional, takesAnyItem, ...given } = parseOptions(options);
  const plan = planFilter(name, given, {
    former: objectOrUndefined<Options>(former),
    bloom: objectOrUndefined<BloomTraits>(bloom),
    isSet: isSet === true || undefined,
    isProvisional: isProvisional === true,
    // Formats 1 and 2 lack these two, and their filters must answer as they did.
    isLean: isLean !== false,
    takesAnyItem: takesAnyItem !== false && Number(given.partitions) > 1,
  });
  lastRead = { stored: bytesIn(input.view, start, input.at).slice(), plan };
  return plan;
}

export function writeIdentity(out: ByteWriter, identity: Identity): void {
  out.varint(identity.id);
  out.blob(identity.keyBytes);
  writePlan(out, identity.plan);
  out.blob(identity.secret);
  out.varint(identity.createdAt);
}

export function readKey(input: ByteReader): Uint8Array {
  const key = input.plainBlob();
  if (key.length > MAX_KEY_BYTES) throw new Error('a key is too long');
  return key;
}

/** The key and the secret are views of the input. */
export function readIdentity(input: ByteReader): Identity {
  const id = input.varint();
  const keyBytes = readKey(input);
  const plan = readPlan(input);
  const secret = input.plainBlob();
  if (secret.length !== SECRET_BYTES) throw new Error('a secret key has the wrong length');
  return { id, keyBytes, plan, secret, createdAt: input.varint() };
}

/** `planFilter` checks the fields. */
function objectOrUndefined<Fields>(stored: unknown): Fields | undefined {
  return stored === undefined ? undefined : ({ ...(stored as object) } as Fields);
}

function parseOptions(text: string): Options {
  try {
    return { ...JSON.parse(text) };
  } catch {
    // The parser's own message would quote the bytes, and a secret key lies next to them.
    throw new Error("a filter's options cannot be read");
  }
}
