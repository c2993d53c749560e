import { randomUUID } from 'node:crypto';
import { type ClaimReply, type ClaimStore, type RenewalReply, systemClock } from '../../protocol/api/claim-store.js';
import { type Item, workId } from '../../protocol/api/items.js';
import { FAMILIES } from '../../protocol/families.js';
import { asClaiming, claim, finish, release } from '../filters/claims/claims.js';
import type { Lease } from '../filters/claims/leases.js';
import { leaseFor } from '../filters/claims/leases.js';
import { SEEN, UNCHANGED } from '../filters/core/answers.js';
import { SipHash, viewOf } from '../kernel/siphash.js';
import { accepted, type Engine } from './engine.js';

/** An item's digest as four characters, so that it can be a key of a Map. */
type Digest = string;

function halvesOf(digest: Digest): [lo: number, hi: number] {
  return [digest.charCodeAt(0) | (digest.charCodeAt(1) << 16), digest.charCodeAt(2) | (digest.charCodeAt(3) << 16)];
}

/** The claims of a filter in this process. */
export class EmbeddedClaims implements ClaimStore<Digest> {
  /** A caller's own hash is for items, and need not keep tokens apart. */
  private readonly tokenHasher: SipHash;

  constructor(private readonly engine: Engine) {
    this.tokenHasher = new SipHash(engine.filter.secret);
  }

  encode(item: unknown): Digest {
    const { lo, hi } = this.engine.digest(workId(item) as Item);
    return String.fromCharCode(lo, lo >>> 16, hi, hi >>> 16);
  }

  claim(digest: Digest, leaseMs: number, token: string = randomUUID()): ClaimReply {
    const { filter, timeline } = this.engine;
    const since = systemClock.now();
    const now = timeline.stamp();
    const outcome = accepted(claim(asClaiming(filter), ...halvesOf(digest), this.leaseOf(token, now + leaseMs), now));
    return { state: outcome === SEEN ? 'done' : outcome === UNCHANGED ? 'busy' : 'claimed', token, since };
  }

  claimForLifetime(digest: Digest): ClaimReply {
    const { family, options } = this.engine.filter.plan;
    return this.claim(digest, FAMILIES[family].period(options) as number);
  }

  renew(digest: Digest, leaseMs: number, token: string): RenewalReply {
    const { filter, timeline } = this.engine;
    const isFree = filter.check(...halvesOf(digest), timeline.now()) === 0;
    return isFree ? { state: 'free', token, since: systemClock.now() } : this.claim(digest, leaseMs, token);
  }

  done(digest: Digest): boolean {
    const { filter, timeline } = this.engine;
    return accepted(finish(asClaiming(filter), ...halvesOf(digest), timeline.stamp())) !== UNCHANGED;
  }

  release(digest: Digest, token: string): boolean {
    const now = this.engine.timeline.now();
    return release(asClaiming(this.engine.filter), ...halvesOf(digest), this.leaseOf(token, now), now) !== UNCHANGED;
  }

  private leaseOf(token: string, deadline: number): Lease {
    const bytes = Buffer.from(token);
    this.tokenHasher.hash(viewOf(bytes), 0, bytes.length);
    return leaseFor(this.tokenHasher, deadline);
  }
}
