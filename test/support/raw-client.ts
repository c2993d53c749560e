import { once } from 'node:events';
import { createConnection, type Socket } from 'node:net';
import { expect, onTestFinished } from 'vitest';
import { launchServer } from './servers.js';

type Word = string | number;

/** A request on the wire. Here, as in replies, a string has one character for each byte. */
export function frame(...words: Word[]) {
  return `*${words.length}\r\n${words.map((word) => `$${String(word).length}\r\n${word}\r\n`).join('')}`;
}

/** Matches an error reply that holds `text`. */
export function refusal(text: string | RegExp) {
  return { error: typeof text === 'string' ? expect.stringContaining(text) : expect.stringMatching(text) };
}

/** Gives the RESP2 or RESP3 reply at `start` and its end, or the length that `text` `needs`. Throws on bad RESP. */
export function decode(text: string, start: number) {
  const lineEnd = text.indexOf('\r\n', start);
  if (lineEnd < 0) return { needs: text.length + 1 };
  const type = text[start];
  const line = text.slice(start + 1, lineEnd);
  let end = lineEnd + 2;
  if (type === '+') return { value: line, end };
  if (type === '-') return { value: { error: line }, end };
  if (type === '_') return { value: null, end };
  if (type === '#') return { value: line === 't', end };
  if (type === ',') return { value: Number(line), end };
  if (!':$=*~%'.includes(type) || !/^-?\d+$/.test(line)) throw new Error(`not RESP: ${JSON.stringify(type + line)}`);
  const size = Number(line);
  if (type === ':') return { value: size, end };
  if (size < 0) return { value: null, end };
  if (type === '$' || type === '=') {
    if (text.length < end + size + 2) return { needs: end + size + 2 };
    if (!text.startsWith('\r\n', end + size)) throw new Error('not RESP: a string has the wrong length');
    return { value: text.slice(type === '=' ? end + 4 : end, end + size), end: end + size + 2 };
  }
  const members = [];
  while (members.length < (type === '%' ? size * 2 : size)) {
    const member = decode(text, end);
    if (member.needs) return member;
    members.push(member.value);
    end = member.end;
  }
  return { value: type === '%' ? fieldsOf(members) : members, end };
}

/** A flat array of names and values, as an object. */
export function fieldsOf(flat) {
  return Object.fromEntries(flat.flatMap((name, at) => (at % 2 === 0 ? [[name, flat[at + 1]]] : [])));
}

/** A client that sends only what it is told to. An error reply is the value `{ error }`, and a map is an object. */
export class RawClient {
  /** Settles when the connection has closed. */
  readonly closed: Promise<void>;
  private received = '';
  private isOpen = true;
  private wake = () => undefined;

  /** Takes any socket, such as a TLS one, and closes it when the test ends. */
  constructor(readonly socket: Socket) {
    socket.on('error', () => undefined);
    socket.on('data', (chunk) => {
      this.received += chunk.toString('latin1');
      this.wake();
    });
    this.closed = new Promise((resolve) =>
      socket.on('close', () => {
        this.isOpen = false;
        this.wake();
        resolve();
      }),
    );
    onTestFinished(() => void socket.destroy());
  }

  static async open(port: number) {
    const client = new RawClient(createConnection({ port, host: '127.0.0.1', noDelay: true }));
    await once(client.socket, 'connect');
    return client;
  }

  write(bytes: string | Uint8Array) {
    this.socket.write(bytes, 'latin1');
    return this;
  }

  send(...words: Word[]) {
    return this.write(frame(...words));
  }

  /** The next reply. Await one read before starting another. */
  async read() {
    return (await this.next()).value;
  }

  /** The next reply, as it was on the wire. */
  async readWire() {
    return (await this.next()).wire;
  }

  async readMany(count: number) {
    const replies = [];
    while (replies.length < count) replies.push(await this.read());
    return replies;
  }

  /** Everything unread, once the connection has closed. */
  async readToClose() {
    await this.closed;
    return this.received;
  }

  call(...words: Word[]) {
    return this.send(...words).read();
  }

  /** Sends a command whose words are separated by spaces. */
  ask(line: string) {
    return this.call(...line.split(' '));
  }

  /** Sends such commands in one write, and gives their replies. */
  pipeline(...lines: string[]) {
    return this.write(lines.map((line) => frame(...line.split(' '))).join('')).readMany(lines.length);
  }

  private async next() {
    for (let reply = { needs: 1 }; ; ) {
      if (this.received.length >= reply.needs) reply = decode(this.received, 0);
      if (!reply.needs) {
        const wire = this.received.slice(0, reply.end);
        this.received = this.received.slice(reply.end);
        return { value: reply.value, wire };
      }
      if (!this.isOpen) throw new Error(`the connection closed with ${JSON.stringify(this.received)} unread`);
      await new Promise((resolve) => {
        this.wake = resolve;
      });
    }
  }
}

/** `launchServer`, with a raw connection to it as `client`. */
export async function launchRaw(...args: Parameters<typeof launchServer>) {
  const launched = await launchServer(...args);
  return { ...launched, client: await RawClient.open(launched.port) };
}
