import type { Model } from '../../filters/models.js';

/** An item is sure to be held before `until`, and sure to be gone from `goneAt`. */
interface Lifetime {
  readonly from: number;
  readonly until: number;
  readonly goneAt: number;
}

/** WIN and REPLAY, with ALTER, ONREPEAT and claims. An item may outlast its period by the factor `slack`. */
export class LifetimeModel implements Model {
  private readonly items = new Map<number, Lifetime>();
  private readonly claims = new Map<number, { token: string; deadline: number }>();
  private time = 0;

  constructor(
    private period: number,
    private readonly slack: number,
  ) {}

  advanceTo(time: number) {
    this.time = time;
  }

  bounds(item: number): [number, number] {
    if (this.holder(item) !== undefined) return [1, 1];
    const life = this.items.get(item);
    return life ? [Number(this.time < life.until), Number(this.time < life.goneAt)] : [0, 0];
  }

  added(item: number, answer: number) {
    if (answer !== 1) return;
    this.claims.delete(item);
    this.items.set(item, { from: this.time, until: this.time + this.period, goneAt: this.latestEnd });
  }

  remove(item: number) {
    const wasClaimed = this.claims.delete(item);
    return this.items.delete(item) || wasClaimed;
  }

  holder(item: number) {
    const claim = this.claims.get(item);
    return claim && this.time < claim.deadline ? claim.token : undefined;
  }

  claim(item: number, token: string, lease: number) {
    this.items.delete(item);
    this.claims.set(item, { token, deadline: this.time + lease });
  }

  setPeriod(period: number) {
    this.period = period;
    for (const [item, { from, until, goneAt }] of this.items) {
      const end = this.time < until ? from + period : 0;
      if (this.time >= goneAt) this.items.delete(item);
      else this.items.set(item, { from, until: end, goneAt: this.slack === 1 ? end : this.latestEnd });
    }
  }

  info() {
    const count = (items: Map<number, unknown>, isLive) => [...items.values()].filter(isLive).length;
    const claims = count(this.claims, ({ deadline }) => this.time < deadline);
    return this.slack === 1 ? { claims, items: count(this.items, ({ until }) => this.time < until) } : { claims };
  }

  private get latestEnd() {
    return this.time + Math.ceil(this.period * this.slack);
  }
}
