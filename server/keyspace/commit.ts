export interface CommitWaiter {
  onSettled(): void;
}

/** Says whether one batch of changes was stored. Replies that depend on it wait for it, and become its error if it fails. */
export class Commit {
  settled = false;
  /** The error reply, if it failed. */
  failure: string | null = null;
  private waiters: CommitWaiter[] | null = null;

  /** Fails as `whenMixed` if only some of `commits` do. */
  static all(commits: readonly Commit[], whenMixed: string): Commit {
    const combined = new Commit();
    void Promise.all(commits.map((commit) => commit.outcome())).then((failures) => {
      combined.settle(failures.every((failure) => failure === failures[0]) ? failures[0] : whenMixed);
    });
    return combined;
  }

  /** It must not be settled yet. */
  notify(waiter: CommitWaiter): void {
    if (this.waiters === null) this.waiters = [waiter];
    else this.waiters.push(waiter);
  }

  outcome(): Promise<string | null> {
    if (this.settled) return Promise.resolve(this.failure);
    return new Promise((resolve) => this.notify({ onSettled: () => resolve(this.failure) }));
  }

  /** The first call decides. */
  settle(failure: string | null): void {
    if (this.settled) return;
    this.settled = true;
    this.failure = failure;
    const { waiters } = this;
    this.waiters = null;
    if (waiters !== null) for (const waiter of waiters) waiter.onSettled();
  }
}
