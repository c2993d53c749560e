/** CLAIM, DONE and RELEASE. Each is safe to send twice. */
import { CommandError } from '../../protocol/errors.js';
import { FAMILIES } from '../../protocol/families.js';
import { MAX_TOKEN_BYTES } from '../../protocol/limits.js';
import type { Request } from '../../protocol/request.js';
import type { Lease } from '../filters/claims/leases.js';
import { leaseFor } from '../filters/claims/leases.js';
import { CLAIMED, FREE, RENEWED, SEEN, UNCHANGED } from '../filters/core/answers.js';
import { DigestSet } from '../filters/dbf/digest-set.js';
import type { Entry } from '../keyspace/entry.js';
import { type AnswerWriter, answerItems, answerZeros, type Operation } from './batch.js';
import type { ItemCall, ItemHandler } from './context.js';
import { isWordAt, lookUp, lookUpOrCreate, readCreation } from './filter-lookup.js';
import { requireFewItems } from './work-limits.js';

const TOKEN = 2;
const MODE = 3;
const RENEW_WORD = Buffer.from('renew');
const KEEP_WORD = Buffer.from('keep');
const [CLAIMED_REPLY, BUSY_REPLY, DONE_REPLY, FREE_REPLY] = ['claimed', 'busy', 'done', 'free'].map((word) =>
  Buffer.from(`+${word}\r\n`),
);

function requireToken(request: Request): void {
  const length = request.end(TOKEN) - request.start(TOKEN);
  if (length < 1 || length > MAX_TOKEN_BYTES)
    throw new CommandError(`the token must have 1 to ${MAX_TOKEN_BYTES} bytes, not ${length}`);
}

function leaseOf(request: Request, { filter: { hasher } }: Entry, deadline: number): Lease {
  hasher.hash(request.view, request.start(TOKEN), request.end(TOKEN));
  return leaseFor(hasher, deadline);
}

/** Writes an array with 1 for each item from argument `first` on that `change` changed, and 0 for the others. */
function changeEach(
  call: ItemCall,
  first: number,
  entry: Entry | null,
  change: (entry: Entry, lo: number, hi: number) => number,
): void {
  call.out.array(call.request.count - first);
  if (entry === null) {
    answerZeros(call, first);
    return;
  }
  const apply: Operation = ({ count, digests, answers }) => {
    for (let item = 0; item < count; item++) answers[item] = change(entry, digests[item * 2], digests[item * 2 + 1]);
  };
  answerItems(call, first, entry, apply, (out, outcome) => out.integer(Number(outcome !== UNCHANGED)));
}

const writeState: AnswerWriter = (out, outcome) =>
  out.encoded(
    outcome === SEEN ? DONE_REPLY : outcome === UNCHANGED ? BUSY_REPLY : outcome === FREE ? FREE_REPLY : CLAIMED_REPLY,
  );

const claim: ItemHandler = (call) => {
  const { request, store } = call;
  requireToken(request);
  const onlyRenews = isWordAt(request, MODE, RENEW_WORD);
  const keeps = isWordAt(request, MODE, KEEP_WORD);
  const firstOption = onlyRenews || keeps ? MODE + 1 : MODE;
  const creation = readCreation(call, firstOption, 'CLAIM');
  const firstItem = firstOption + creation.length;
  const items = request.count - firstItem;
  if (onlyRenews && lookUp(call) === null) {
    requireFewItems(items);
    call.out.array(items);
    for (let item = 0; item < items; item++) call.out.encoded(FREE_REPLY);
    return;
  }
  const entry = lookUpOrCreate(call, creation, items);
  const { now } = store.time;
  const leaseMs = keeps ? (FAMILIES[call.family].period(entry.plan.options) as number) : creation.leaseMs;
  const lease = leaseOf(request, entry, now + leaseMs);
  // To the filter, a second copy of an item would look like a renewal, and two workers would both run it.
  const granted = items > 1 ? new DigestSet(items) : null;
  const apply: Operation = ({ count, digests, answers }) => {
    for (let item = 0; item < count; item++) {
      const lo = digests[item * 2];
      const hi = digests[item * 2 + 1];
      if (onlyRenews && entry.filter.check(lo, hi, now) === 0) answers[item] = FREE;
      else answers[item] = granted?.has(lo, hi) ? UNCHANGED : store.keyspace.claim(entry, lo, hi, lease, now);
      if (answers[item] === CLAIMED || answers[item] === RENEWED) granted?.insert(lo, hi);
    }
  };
  call.out.array(items);
  answerItems(call, firstItem, entry, apply, writeState);
};

const done: ItemHandler = (call) => {
  const { request, store } = call;
  const { now } = store.time;
  const entry = lookUp(call);
  requireFewItems(request.count - 2, entry?.plan.addWeight);
  changeEach(call, 2, entry, (found, lo, hi) => store.keyspace.finish(found, lo, hi, now));
};

const release: ItemHandler = (call) => {
  const { request, store } = call;
  requireToken(request);
  requireFewItems(request.count - TOKEN - 1);
  const { now } = store.time;
  const entry = lookUp(call);
  const lease = entry && leaseOf(request, entry, now);
  changeEach(call, TOKEN + 1, entry, (found, lo, hi) => store.keyspace.release(found, lo, hi, lease as Lease, now));
};

export const CLAIM_HANDLERS = { claim, done, release };
