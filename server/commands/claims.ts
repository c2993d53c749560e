/** CLAIM, DONE and RELEASE. Each is safe to send twice. */

import { CommandError } from '../../protocol/errors.js';
import { FAMILIES } from '../../protocol/families.js';
import { MAX_TOKEN_BYTES } from '../../protocol/limits.js';
import type { ReplyWriter } from '../../protocol/reply-writer.js';
import type { Request } from '../../protocol/request.js';
import type { Lease } from '../filters/claims/leases.js';
import { leaseFor } from '../filters/claims/leases.js';
import type { ClaimAnswer } from '../filters/core/answers.js';
import { CLAIMED, FREE, RENEWED, SEEN, UNCHANGED } from '../filters/core/answers.js';
import { DigestSet } from '../filters/dbf/digest-set.js';
import type { Store } from '../keyspace/backend.js';
import type { Entry } from '../keyspace/entry.js';
import type { ItemOperation } from './answer-items.js';
import { answerAlike, answerItems, writeError } from './answer-items.js';
import type { Call, Handlers } from './context.js';
import { isWordAt, lookUp, lookUpOrCreate, readCreation } from './filter-lookup.js';
import { answerIfFound, FIRST_ITEM, writeChanged } from './items.js';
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

function writeState(out: ReplyWriter, answer: number): void {
  out.encoded(
    answer === SEEN ? DONE_REPLY : answer === UNCHANGED ? BUSY_REPLY : answer === FREE ? FREE_REPLY : CLAIMED_REPLY,
  );
}

/** The items of one CLAIM. */
class Claiming implements ItemOperation {
  /** To the filter, a second copy of an item would look like a renewal, and two workers would both run it. */
  private readonly granted: DigestSet | null;
  readonly write = writeState;

  constructor(
    private readonly lease: Lease,
    private readonly onlyRenews: boolean,
    items: number,
  ) {
    this.granted = items > 1 ? new DigestSet(items) : null;
  }

  apply({ keyspace }: Store, entry: Entry, lo: number, hi: number, now: number): ClaimAnswer {
    if (this.onlyRenews && entry.filter.check(lo, hi, now) === 0) return FREE;
    if (this.granted?.has(lo, hi)) return UNCHANGED;
    const answer = keyspace.claim(entry, lo, hi, this.lease, now);
    if (answer === CLAIMED || answer === RENEWED) this.granted?.insert(lo, hi);
    return answer;
  }
}

const FINISH: ItemOperation = {
  apply: ({ keyspace }, entry, lo, hi, now) => keyspace.finish(entry, lo, hi, now),
  write: writeChanged,
};

/** DONE of a free item is an add, so while storage is full that item gets the `refusal` that an add would. */
function finishOnlyClaimed(call: Call, refusal: string): ItemOperation {
  return {
    apply: (store, entry, lo, hi, now) =>
      entry.filter.check(lo, hi, now) === 0 ? FREE : FINISH.apply(store, entry, lo, hi, now),
    write: (out, answer) => (answer === FREE ? writeError(call, refusal) : FINISH.write(out, answer)),
  };
}

export const CLAIM_HANDLERS: Handlers = {
  claim(call) {
    const { request, store } = call;
    requireToken(request);
    const onlyRenews = isWordAt(request, MODE, RENEW_WORD);
    const keeps = isWordAt(request, MODE, KEEP_WORD);
    const firstOption = onlyRenews || keeps ? MODE + 1 : MODE;
    const creation = readCreation(call, firstOption, 'CLAIM');
    const first = firstOption + creation.length;
    const items = request.count - first;
    requireFewItems(items);
    call.out.array(items);
    if (onlyRenews && lookUp(call) === null) return void answerAlike(call, first, { write: writeState }, FREE);
    const entry = lookUpOrCreate(call, creation, items);
    const leaseMs = keeps ? (FAMILIES[call.family].period(entry.plan.options) as number) : creation.leaseMs;
    return void answerItems(
      call,
      first,
      entry,
      new Claiming(leaseOf(request, entry, store.time.now + leaseMs), onlyRenews, items),
    );
  },

  done(call) {
    const items = call.request.count - FIRST_ITEM;
    const entry = lookUp(call);
    requireFewItems(items, entry?.plan.addWeight);
    call.out.array(items);
    const { growthRefusal } = call.services.backend;
    const operation = growthRefusal ? finishOnlyClaimed(call, growthRefusal) : FINISH;
    return answerIfFound(call, FIRST_ITEM, entry, operation, UNCHANGED);
  },

  release(call) {
    const { request, store } = call;
    const items = request.count - TOKEN - 1;
    requireToken(request);
    requireFewItems(items);
    const found = lookUp(call);
    const lease = (found && leaseOf(request, found, store.time.now)) as Lease;
    const apply: ItemOperation['apply'] = ({ keyspace }, entry, lo, hi, now) =>
      keyspace.release(entry, lo, hi, lease, now);
    call.out.array(items);
    return answerIfFound(call, TOKEN + 1, found, { apply, write: writeChanged }, UNCHANGED);
  },
};
