import { type ClaimReply, type ClaimStore, type RenewalReply, systemClock } from '../../protocol/api/claim-store.js';
import { EbbdError } from '../../protocol/api/errors.js';
import { type Bytes, textBytes, workId } from '../../protocol/api/items.js';
import { Processor } from '../../protocol/api/process.js';
import { filterCommandName } from '../../protocol/filter-commands.js';
import { formatDuration } from '../../protocol/units.js';
import type { Receiver, Sent, Verb } from './batch.js';
import type { RemoteFilter } from './remote-filter.js';

const STATES = ['claimed', 'busy', 'done', 'free'] as const;
const MAX_REMEMBERED_VERBS = 256;

/** A closing client refuses a new call (`ask`), but still sends what follows from an earlier one (`followUp`). */
type Route = 'ask' | 'followUp';

/** These commands are safe to send again, so no caller has an unknown outcome to resolve. */
function explained(error: EbbdError): EbbdError {
  return error.code === 'UNKNOWN' ? new EbbdError('UNAVAILABLE', error.message, { cause: error }) : error;
}

/** The CLAIM, DONE and RELEASE commands of one filter. */
export class RemoteClaims implements ClaimStore<Bytes> {
  readonly processor: Processor<Bytes>;
  private readonly remote: RemoteFilter;
  private readonly doneVerb: Verb;
  private readonly keepVerb: Verb;
  /** A renewal by a token that holds nothing gives an item's state. CHECK cannot tell claimed from done. */
  private readonly probeVerb: Verb;
  /** Calls share a command only if they have the very same verb. The key of a CLAIM with no token is its lease. */
  private readonly verbs = new Map<string | number, Verb>();

  constructor(remote: RemoteFilter) {
    this.remote = remote;
    this.processor = new Processor(this, systemClock, remote.context);
    this.doneVerb = this.verb('done', []);
    const fresh = { answers: STATES, freshToken: true };
    this.keepVerb = {
      ...this.verb('claim', ['KEEP', ...remote.creationWords]),
      ...fresh,
      creates: true,
      lasting: true,
    };
    this.probeVerb = { ...this.verb('claim', ['RENEW', 'ITEMS']), ...fresh };
  }

  encode(item: unknown): Bytes {
    return this.remote.encode(workId(item));
  }

  claim(item: Bytes, leaseMs: number, token?: string): Promise<ClaimReply> {
    return this.askState('ask', this.claimVerb(leaseMs, token), item, token);
  }

  claimForLifetime(item: Bytes): Promise<ClaimReply> {
    return this.askState('ask', this.keepVerb, item);
  }

  renew(item: Bytes, leaseMs: number, token: string): Promise<RenewalReply> {
    return this.askState('followUp', this.renewVerb(leaseMs, token), item, token);
  }

  done(item: Bytes): Promise<unknown> {
    return new Promise((resolve, reject) => {
      this.remote.followUp(this.doneVerb, item, (result) => {
        if (typeof result === 'number') resolve(result === 1 || this.confirmDone(item));
        else reject(explained(result));
      });
    });
  }

  release(item: Bytes, token: string): Promise<boolean> {
    return this.askFlag('followUp', this.releaseVerb(token), item);
  }

  /** DONE as a call of its own. */
  markDone(item: Bytes): Promise<boolean> {
    return this.askFlag('ask', this.doneVerb, item);
  }

  /** RELEASE as a call of its own. */
  free(item: Bytes, token: string): Promise<boolean> {
    return this.askFlag('ask', this.releaseVerb(token), item);
  }

  /** DONE gives 0 for an item that was done already, as after a lost reply, but also when there is no filter. */
  private async confirmDone(item: Bytes): Promise<void> {
    const { state } = await this.askState<RenewalReply>('followUp', this.probeVerb, item);
    // Someone may have made the filter again since.
    if (state === 'done' || (await this.askFlag('followUp', this.doneVerb, item))) return;
    throw new EbbdError('ERR', 'ERR no such filter: it was deleted, or expired, while the work ran');
  }

  private askState<Reply extends RenewalReply>(route: Route, verb: Verb, item: Bytes, token?: string): Promise<Reply> {
    return new Promise((resolve, reject) => {
      const receiver: Receiver = (result, sent) => {
        if (typeof result !== 'number') return reject(verb.lasting ? result : explained(result));
        resolve({
          state: STATES[result],
          token: token ?? (sent as Sent).token,
          since: (sent as Sent).writtenAt,
        } as Reply);
      };
      this.remote[route](verb, item, receiver);
    });
  }

  private askFlag(route: Route, verb: Verb, item: Bytes): Promise<boolean> {
    return new Promise((resolve, reject) => {
      this.remote[route](verb, item, (result) =>
        typeof result === 'number' ? resolve(result === 1) : reject(explained(result)),
      );
    });
  }

  private claimVerb(leaseMs: number, token: string | undefined): Verb {
    const freshToken = token === undefined;
    const name = freshToken ? leaseMs : `${leaseMs} ${token}`;
    const known = this.verbs.get(name);
    if (known) return known;
    const words = ['LEASE', formatDuration(leaseMs), ...this.remote.creationWords];
    const verb = this.verb('claim', freshToken ? words : [textBytes('a token', token), ...words]);
    // A second copy of an item in one CLAIM is busy, which is wrong for a caller who has the token.
    return this.remember(name, { ...verb, answers: STATES, creates: true, freshToken, distinct: !freshToken });
  }

  private renewVerb(leaseMs: number, token: string): Verb {
    const name = `renew ${leaseMs} ${token}`;
    const known = this.verbs.get(name);
    if (known) return known;
    const words = [textBytes('a token', token), 'RENEW', 'LEASE', formatDuration(leaseMs), 'ITEMS'];
    return this.remember(name, { ...this.verb('claim', words), answers: STATES });
  }

  private releaseVerb(token: string): Verb {
    const name = `release ${token}`;
    return this.verbs.get(name) ?? this.remember(name, this.verb('release', [textBytes('a token', token)]));
  }

  private remember(name: string | number, verb: Verb): Verb {
    if (this.verbs.size >= MAX_REMEMBERED_VERBS) this.verbs.clear();
    this.verbs.set(name, verb);
    return verb;
  }

  private verb(operation: 'claim' | 'done' | 'release', words: readonly string[]): Verb {
    return { name: filterCommandName(this.remote.settings.family, operation), words, items: 'many', repeatable: true };
  }
}

const claimsByFilter = new WeakMap<RemoteFilter, RemoteClaims>();

/** The handles of one filter share these, and so share batches and a timer. */
export function claimsOf(remote: RemoteFilter): RemoteClaims {
  const claims = claimsByFilter.get(remote) ?? new RemoteClaims(remote);
  claimsByFilter.set(remote, claims);
  return claims;
}
