/** Draws what the clients send. It knows the commands only through the table and their models. */
import type { Random } from '../support/random.js';
import { MODELLED, type Modelled } from './commands.js';
import { DURATIONS } from './models/model.js';
import type { Words, World } from './world.js';

/** One command, or a transaction with its MULTI and its end. */
export type Unit = Words[];

const KINDS = ['win', 'replay', 'dbf', 'sbf', 'hot', 'bloom', 'set', 'string'];
const FEW_ITEMS = 12;
const MANY_ITEMS = 600;

const kindOf = ({ model, spec }: Modelled) => model.kind ?? spec.family;

export function weighted<T>(random: Random, choices: [T, number][]) {
  let left = (random.below(2 ** 30) / 2 ** 30) * choices.reduce((sum, [, weight]) => sum + weight, 0);
  for (const [choice, weight] of choices) {
    left -= weight;
    if (left < 0) return choice;
  }
  return choices[0][0];
}

/** Each seed favours a few kinds of key and a few commands, since an even mix of everything seldom goes far in any direction. */
export class Workload {
  private readonly kinds: string[];
  private readonly commands: [Modelled, number][];
  private readonly crowd: number;

  constructor(
    private readonly random: Random,
    private readonly world: World,
  ) {
    this.kinds = [random.pick(['win', 'replay']), ...KINDS.filter(() => random.below(4) === 0)];
    this.crowd = random.pick([10, 30, 150]);
    this.commands = [...MODELLED.values()].map((command) => {
      const kind = kindOf(command);
      const share = !kind ? 0.5 : this.kinds.includes(kind) ? 1 : 0.01;
      return [command, command.model.weight * share * random.pick([0.2, 1, 1, 5])];
    });
  }

  /** A mixed pipeline. */
  mixture(prefix: string): Unit[] {
    const { random } = this;
    return Array.from({ length: random.pick([1, 3, 10, 25]) }, () => {
      if (random.below(8) > 0) return [this.draw(this.command(), prefix)];
      const commands = Array.from({ length: random.below(6) }, () => this.draw(this.command(), prefix));
      return [['multi'], ...commands, [random.below(10) === 0 ? 'discard' : 'exec']];
    });
  }

  /** One command many times over, to one key or to a crowd of them. */
  flood(prefix: string, command = this.command()): Unit[] {
    const { random } = this;
    const first = this.draw(command, prefix, 1);
    if (command.spec.firstKey !== 1) return [[first]];
    const key = String(first[1]);
    const commands =
      random.below(2) === 0
        ? this.toCrowd(command, key.replace(/\d+$/, ''))
        : Array.from({ length: random.pick([20, 20, 200]) }, () => this.draw(command, prefix, 1, key));
    if (random.below(8) === 0) return [[['multi'], ...commands.slice(0, 50), ['exec']]];
    return commands.map((words) => [words]);
  }

  /** What a program with a key for each tenant sends: a few writes in turn, each to all its keys. The first may create them. */
  *program(): Generator<Unit[]> {
    const { random } = this;
    const kind = random.pick(this.kinds);
    const writes = this.writes.filter(([command]) => (kindOf(command) ?? kind) === kind);
    const creations = writes.filter(([{ spec }]) => spec.flags.includes('denyoom'));
    for (let turn = 0; turn < 4; turn++) {
      const command = weighted(random, turn === 0 ? creations : writes);
      yield this.toCrowd(command, `a:${kind}:`).map((words) => [words]);
    }
  }

  /** A flood of a command that writes. */
  writeFlood() {
    return this.flood('', weighted(this.random, this.writes));
  }

  private get writes() {
    return this.commands.filter(([{ spec }]) => spec.flags.includes('write') && spec.firstKey === 1);
  }

  /** The arguments are the same for each key, or else drawn anew. */
  private toCrowd(command: Modelled, stem: string) {
    const draw = (n: number) => this.draw(command, 'a:', 1, stem + n);
    const shared = this.random.below(3) > 0 ? draw(this.random.below(this.crowd)) : null;
    return Array.from({ length: this.crowd }, (_, n) => shared?.with(1, stem + n) ?? draw(n));
  }

  private command() {
    return weighted(this.random, this.commands);
  }

  private key(prefix: string, kind: string) {
    const { random } = this;
    const isStray = random.below(25) === 0;
    const tenant = isStray ? random.pick(['a:', 'b:']) : prefix || random.pick(['a:', 'a:', 'a:', 'b:']);
    return `${tenant}${isStray ? random.pick(this.kinds) : kind}:${random.below(random.below(4) ? 3 : this.crowd)}`;
  }

  private draw({ spec, model }: Modelled, prefix: string, mostItems = MANY_ITEMS, givenKey?: string): Words {
    const { random, world } = this;
    const kind = model.kind ?? spec.family ?? random.pick(this.kinds);
    const key = givenKey ?? this.key(prefix, kind);
    const item = () => random.below(random.below(4) ? FEW_ITEMS : MANY_ITEMS);
    const items = () => {
      const length = Math.min(mostItems, random.pick([1, 1, 1, 1, 2, 3, 3, 10, 10, 200]));
      return Array.from({ length }, length > 10 ? () => random.below(MANY_ITEMS) : item);
    };
    const duration = () => random.pick(DURATIONS);
    const args = model.draw?.({
      random,
      world,
      spec,
      key,
      item,
      items,
      duration,
      otherKey: () => this.key(prefix, kind),
    });
    return [...spec.name.split('|'), ...(spec.firstKey > 0 ? [key] : []), ...(args ?? [])];
  }
}
