import type { Random } from '../support/random.js';
import { decode, frame } from '../support/raw-client.js';
import type { Machine, MemorySocket } from './machine.js';
import type { Words } from './world.js';

export interface User {
  readonly name: string;
  readonly protocol: 2 | 3;
  readonly rules: string;
  /** The rules again, for the model. */
  readonly prefix: string;
  mayRun(spec): boolean;
}

export const ADMIN: User = { name: 'admin', protocol: 2, rules: 'allkeys +@all', prefix: '', mayRun: () => true };

export const USERS: User[] = [
  ADMIN,
  { ...ADMIN, name: 'modern', protocol: 3 },
  {
    name: 'tenant',
    protocol: 2,
    rules: '~a:* +@all -flushall -flushdb',
    prefix: 'a:',
    mayRun: ({ name }) => !name.startsWith('flush'),
  },
  { ...ADMIN, name: 'reader', rules: 'allkeys +@all -@write', mayRun: ({ flags }) => !flags.includes('write') },
];

export const ACL = USERS.map(({ name, rules }) => `user ${name} on >password-of-${name} ${rules}\n`).join('');

export class Client {
  database = 0;
  /** The replies that have come to the pipeline that was sent last. */
  private replies = [];
  private readonly socket: MemorySocket;

  private constructor(
    private readonly machine: Machine,
    private readonly random: Random,
  ) {
    this.socket = machine.connect();
  }

  static async open(machine: Machine, random: Random, { name, protocol }: User, database: number) {
    const client = new Client(machine, random);
    const logIn = ['hello', protocol, 'auth', name, `password-of-${name}`];
    const [hello] = await client.send([logIn, ['select', database]]);
    client.database = database;
    if (hello.error) throw new Error(hello.error);
    return client;
  }

  get answered() {
    const { socket } = this;
    let at = 0;
    for (let reply = decode(socket.output, at); !reply.needs; reply = decode(socket.output, at)) {
      this.replies.push(reply.value);
      at = reply.end;
    }
    socket.output = socket.output.slice(at);
    return this.replies.length;
  }

  /** The bytes arrive in pieces, which may end anywhere. */
  async send(commands: Words[]) {
    let unsent = commands.map((words) => frame(...words)).join('');
    this.replies = [];
    await this.machine.until(() => {
      const length = this.random.below(3) === 0 ? 1 + this.random.below(unsent.length) : unsent.length;
      if (unsent !== '') unsent = unsent.slice(this.socket.deliver(unsent.slice(0, length)));
      if (this.socket.writableEnded) throw new Error(`the server hung up: ${this.socket.output.slice(-200)}`);
      return this.answered >= commands.length;
    });
    return this.replies;
  }
}
