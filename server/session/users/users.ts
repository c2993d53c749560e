import { matchesAny } from './password.js';
import { DEFAULT_USER, type User } from './user.js';

/** The users that are on, by name. */
export type UserTable = ReadonlyMap<string, User>;

/** What a reload needs of a client's session. */
interface Member {
  user: User | null;
  readonly peer: { finish(): void };
}

/** Wrong passwords from an address that pass with no delay, since people mistype. */
const FREE_FAILURES = 3;
const FIRST_DELAY_MS = 25;
/** This is short of any client's patience, so a right password always gets in. */
const MAX_DELAY_MS = 500;
const FORGET_FAILURES_MS = 60_000;
const MAX_ADDRESSES = 10_000;

/** The server's users, and the addresses that have lately given wrong passwords. */
export class Users {
  /** In order of the latest failure. */
  private readonly failures = new Map<string, { count: number; at: number }>();
  private reloading: Promise<unknown> = Promise.resolve();

  /** `read` gives the users as their files now have them. It is null if they come from no file. */
  constructor(
    private table: UserTable,
    private readonly read: (() => Promise<UserTable>) | null = null,
  ) {}

  get comeFromFile(): boolean {
    return this.read !== null;
  }

  /** The user of a connection that has given no password, if there is one. */
  get anonymous(): User | null {
    const user = this.table.get(DEFAULT_USER);
    return user?.passwords === null ? user : null;
  }

  has(name: string): boolean {
    return this.table.has(name);
  }

  /** Gives the user if the password is one of its own, and otherwise counts a failure against `host`. */
  authenticate(name: string, guess: string, host: string): User | null {
    const user = this.table.get(name);
    // A guess is hashed even for a missing user, so that the time taken does not show which names exist.
    if (matchesAny(user?.passwords ?? [], guess) || user?.passwords === null) return user as User;
    const count = this.failuresOf(host) + 1;
    this.failures.delete(host);
    this.failures.set(host, { count, at: performance.now() });
    if (this.failures.size > MAX_ADDRESSES) this.failures.delete(this.failures.keys().next().value as string);
    return null;
  }

  /** How long the answer to a password from `host` must wait. A right one waits too, or silence would tell a wrong one. */
  delayFor(host: string): number {
    const excess = this.failuresOf(host) - FREE_FAILURES;
    return excess < 0 ? 0 : Math.min(MAX_DELAY_MS, FIRST_DELAY_MS * 2 ** excess);
  }

  /** Reads the files again, and disconnects the users that are gone or off. If it throws, nothing has changed. */
  reload(members: Iterable<Member>): Promise<void> {
    // One at a time, so that an older reading cannot replace a newer.
    const reloaded = this.reloading.then(async () => {
      this.table = (await this.read?.()) ?? this.table;
      for (const member of members) {
        if (member.user === null) continue;
        member.user = this.table.get(member.user.name) ?? null;
        if (member.user === null) member.peer.finish();
      }
    });
    this.reloading = reloaded.catch(() => undefined);
    return reloaded;
  }

  private failuresOf(host: string): number {
    const failure = this.failures.get(host);
    return failure && performance.now() - failure.at < FORGET_FAILURES_MS ? failure.count : 0;
  }
}
