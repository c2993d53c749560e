/** What a server was asked about one item. It acted, if at all, between `sentAt` and its answer. */
export interface Exchange {
  command: 'claim' | 'done' | 'release';
  key: string;
  item: string;
  token?: string;
  /** Both ends of the worker's connection. */
  ports: string;
  sentAt: number;
  /** When the answer came, or the connection closed without one. */
  endedAt: number;
  answer?: string;
  /** The worker never got the answer. */
  cut?: boolean;
}

/** A line that a worker wrote. `call` names one delivery of a message. */
export interface WorkerEvent {
  type: 'connected' | 'paused' | 'started' | 'aborted' | 'threw' | 'finished' | 'returned' | 'rejected' | 'set aside';
  worker: number;
  at: number;
  /** When a pause began. */
  from?: number;
  call?: string;
  item?: string;
  kind?: 'quick' | 'long' | 'throws' | 'poison' | 'hangs' | 'blocks';
  ports?: string;
  code?: string;
  ran?: boolean;
  leaseLost?: boolean;
  unrecorded?: string;
}

/** A time for which one worker, or the server of some keys, was out of action. */
export interface Fault {
  name: string;
  from: number;
  to: number;
  worker?: number;
  keys?: string[];
}

export interface History {
  leaseMs: number;
  items: string[];
  events: WorkerEvent[];
  traffic: Exchange[];
  faults: Fault[];
  /** What a loaded machine added: the times for which a worker, or the taps of all workers, did not run. */
  pauses: Fault[];
}

/** One run of the work. */
interface Handling {
  started: WorkerEvent;
  events: WorkerEvent[];
  /** The `claimed` that let it start. */
  grant?: Exchange;
  /** Its worker's traffic about the item, but for that of other tokens. */
  traffic: Exchange[];
}

/** A restarted server takes its time from the wall clock, and records that clock's skew only past 50 ms. */
const CLOCK_TOLERANCE_MS = 100;

/** A fault that took less of a lease than this left time to renew it. So a cut connection excuses nothing. */
const HARMFUL_SHARE = 1 / 4;

/** Shorter delays add up, since a renewal waits for each request before it. Those under this share are ordinary. */
const SLOW_SHARE = 1 / 10;

export const NO_VIOLATIONS = {
  /** No work on the item ever finished, and it was not set aside. */
  lost: [],
  /** A message was acknowledged before any work on its item had finished. */
  acknowledgedEarly: [],
  /** Work started without a `claimed` of its own. */
  unclaimed: [],
  /** Work ran again, though no fault had hit the run before. */
  unexplained: [],
  /** Two tokens were told `claimed` within one lease, with no release between. */
  heldTwice: [],
  /** The item was `claimed` after the server had said that it was done. */
  forgotten: [],
};

function groupBy<T>(members: T[], nameOf: (member: T) => string | undefined) {
  const groups = new Map<string | undefined, T[]>();
  for (const member of members) {
    const name = nameOf(member);
    if (!groups.has(name)) groups.set(name, []);
    groups.get(name).push(member);
  }
  return (name: string) => groups.get(name) ?? [];
}

const isGrant = ({ answer }: Exchange) => answer === 'claimed';
const eventOf = ({ events }: Handling, type: WorkerEvent['type']) => events.find((event) => event.type === type);

/** The leases of a handling that were not renewed in time, each from the earliest moment that it can have begun. */
function lapsesOf({ traffic }: Handling, leaseMs: number) {
  const grants = traffic.filter((exchange) => isGrant(exchange) && !exchange.cut);
  return grants
    .map(({ sentAt }) => ({ from: sentAt, to: sentAt + leaseMs }))
    .filter(
      ({ from, to }) => !grants.some(({ sentAt, endedAt }) => sentAt > from && endedAt < to - CLOCK_TOLERANCE_MS),
    );
}

/** How much of the time from `start` to `end` falls within any of the faults. */
function timeTakenBy(faults: Fault[], start: number, end: number) {
  let [total, reached] = [0, start];
  for (const { from, to } of [...faults].sort((a, b) => a.from - b.from)) {
    total += Math.max(0, Math.min(to, end) - Math.max(from, reached));
    reached = Math.max(reached, to);
  }
  return total;
}

/** What kept this very handling from being the last, if anything did. */
function excuseOf(handling: Handling, { faults, pauses, leaseMs, traffic: allTraffic }: History) {
  if (eventOf(handling, 'threw')) return 'the work threw';
  const { started, grant, traffic } = handling;
  const planned = faults.filter(({ worker, keys }) => worker === started.worker || keys?.includes(grant.key));
  const timedOutAt = handling.events.find(({ type, code }) => type === 'aborted' && code === 'TIMEOUT')?.at;
  const jump = planned.find(({ worker, from, to }) => worker !== undefined && from <= timedOutAt && timedOutAt <= to);
  if (jump) return jump.name;
  const paused = pauses.filter(({ worker }) => worker === undefined || worker === started.worker);
  // A loaded machine also holds up servers. Replies come in order, so a late one delays all on its connection.
  const connections = new Set(traffic.map(({ ports }) => ports));
  const onItsWay = allTraffic.filter(({ ports, key }) => connections.has(ports) && key === grant.key);
  const observed = onItsWay.map(({ sentAt, endedAt, answer }) => ({
    name: 'the server stalled',
    from: sentAt,
    to: answer === 'CLUSTERDOWN' ? sentAt + leaseMs : endedAt,
  }));
  const lapses = lapsesOf(handling, leaseMs);
  const settledAt = (eventOf(handling, 'returned') ?? eventOf(handling, 'rejected'))?.at ?? Number.POSITIVE_INFINITY;
  const harmed = (fault: Fault) =>
    lapses.some(
      ({ from, to }) => Math.min(to, fault.to, settledAt) - Math.max(from, fault.from) >= HARMFUL_SHARE * leaseMs,
    );
  const delays = [...paused, ...observed].filter(({ from, to }) => to - from >= SLOW_SHARE * leaseMs);
  const crawled = lapses.some(({ from, to }) => timeTakenBy(delays, from, Math.min(to, settledAt)) >= leaseMs / 2);
  return [...planned, ...paused, ...observed].find(harmed)?.name ?? (crawled ? 'many short delays' : undefined);
}

function isHeldTwice(traffic: Exchange[], leaseMs: number) {
  const grants = traffic.filter(isGrant);
  const releasedBefore = (holder: Exchange, next: Exchange) =>
    traffic.some(
      ({ command, token, sentAt }) => command === 'release' && token === holder.token && sentAt < next.endedAt,
    );
  // Whether `next` can have come after `holder`, and found the item free.
  const canFollow = (holder: Exchange, next: Exchange) =>
    next.endedAt >= holder.sentAt + leaseMs - CLOCK_TOLERANCE_MS ||
    (next.endedAt >= holder.sentAt && releasedBefore(holder, next));
  return grants.some((a) => grants.some((b) => a.token !== b.token && !canFollow(a, b) && !canFollow(b, a)));
}

function isForgotten(traffic: Exchange[]) {
  const done = traffic.filter(
    ({ command, answer }) => answer === 'done' || (command === 'done' && /^[01]$/.test(answer)),
  );
  const knownSince = Math.min(...done.map(({ endedAt }) => endedAt));
  return traffic.some((exchange) => isGrant(exchange) && exchange.sentAt > knownSince);
}

/** Gives the function that finds the handlings of an item, and ties each to the token that it ran under. */
function handlingFinder(events: WorkerEvent[]) {
  const [ofCall, ofPorts] = [groupBy(events, ({ call }) => call), groupBy(events, ({ ports }) => ports)];
  const startsOf = groupBy(events, ({ type, item }) => (type === 'started' ? item : undefined));
  const senderOf = ({ ports, sentAt }: Exchange) => ofPorts(ports).findLast(({ at }) => at <= sentAt)?.worker;
  return (item: string, traffic: Exchange[]) => {
    const used = new Set<string>();
    return startsOf(item).map((started): Handling => {
      const own = traffic.filter((exchange) => senderOf(exchange) === started.worker);
      const heard = own.filter((exchange) => isGrant(exchange) && !exchange.cut && exchange.endedAt <= started.at);
      const grant = heard.findLast(({ token }) => !used.has(token));
      used.add(grant?.token);
      const ofToken = own.filter(({ token }) => token === undefined || token === grant?.token);
      return { started, events: ofCall(started.call), grant, traffic: ofToken };
    });
  };
}

/** Lists the items that break each promise, and counts the second handlings by their cause. */
export function checkHistory(history: History) {
  const violations: Record<keyof typeof NO_VIOLATIONS, string[]> = structuredClone(NO_VIOLATIONS);
  const causes: Record<string, number> = {};
  const trafficOf = groupBy(history.traffic, ({ item }) => item);
  const returnsOf = groupBy(history.events, ({ type, item }) => (type === 'returned' ? item : undefined));
  const setAside = new Set(history.events.flatMap(({ type, item }) => (type === 'set aside' ? item : [])));
  const handlingsOf = handlingFinder(history.events);
  for (const item of history.items) {
    const traffic = trafficOf(item);
    const handlings = handlingsOf(item, traffic);
    const finishedAt = Math.min(...handlings.flatMap((handling) => eventOf(handling, 'finished')?.at ?? []));
    if (finishedAt === Number.POSITIVE_INFINITY && !setAside.has(item)) violations.lost.push(item);
    else if (returnsOf(item).some(({ at }) => at < finishedAt)) violations.acknowledgedEarly.push(item);
    if (isHeldTwice(traffic, history.leaseMs)) violations.heldTwice.push(item);
    if (isForgotten(traffic)) violations.forgotten.push(item);
    if (handlings.some(({ grant }) => !grant)) violations.unclaimed.push(item);
    else if (handlings.length > 1) {
      const excuses = handlings.map((handling) => excuseOf(handling, history));
      const isFollowed = handlings.map(({ grant }) => handlings.some((next) => next.grant.sentAt > grant.endedAt));
      // Claims that were in flight together have no known order, so any one of them may have been the last.
      const unexcused = isFollowed.filter((_followed, index) => !excuses[index]);
      if (unexcused.length > 1 || unexcused[0]) violations.unexplained.push(item);
      for (const excuse of excuses.filter((excuse, index) => excuse && isFollowed[index])) {
        causes[excuse] = (causes[excuse] ?? 0) + 1;
      }
    }
  }
  return { violations, causes };
}

/** Every fault, the slow requests on an item's key, and all that happened to the item, in order of time. */
export function storyOf({ events, traffic, faults, pauses }: History, item: string) {
  const key = traffic.find((exchange) => exchange.item === item)?.key;
  const isSlow = ({ sentAt, endedAt }: Exchange) => endedAt - sentAt > 300;
  const calls = new Set(events.flatMap((event) => (event.item === item ? [event.call] : [])));
  return [
    ...events.filter(({ call }) => calls.has(call)).map((event) => [event.at, event] as const),
    ...traffic
      .filter((exchange) => exchange.item === item || (exchange.key === key && isSlow(exchange)))
      .map((exchange) => [exchange.sentAt, exchange] as const),
    ...[...faults, ...pauses].map((fault) => [fault.from, fault] as const),
  ]
    .sort(([a], [b]) => a - b)
    .map(([, entry]) =>
      JSON.stringify(entry, (_name, value) => (typeof value === 'number' ? Math.round(value) : value)),
    )
    .join('\n');
}
