import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { onTestFinished } from 'vitest';
import { freePort } from '../support/ports.js';
import { frame, RawClient } from '../support/raw-client.js';
import { now } from './clock.mjs';
import type { Exchange } from './history.js';

/** What a request asks about each of its items, if it is one of the three commands. */
function exchangesOf([name, key, ...rest]: string[], ports: string): Exchange[] {
  const command = /\.(claim|done|release)$/.exec(name.toLowerCase())?.[1] as Exchange['command'];
  if (!command) return [];
  const token = command === 'done' ? undefined : rest.shift();
  const items = command === 'claim' ? rest.slice(rest.findIndex((word) => /^items$/i.test(word)) + 1) : rest;
  const sentAt = now();
  return items.map((item) => ({ command, key, item, token, ports, sentAt, endedAt: Number.POSITIVE_INFINITY }));
}

/** The first word of the answer for each item. An error for the whole request is the answer for every item. */
function answerAt(reply: string, index: number) {
  return reply.split('\r\n')[reply.startsWith('*') ? index + 1 : 0].slice(1).split(' ')[0];
}

/** Stands before a server, and records what it was asked and what it answered. The server behind it may change. */
export class Tap {
  port = 0;
  target = 0;
  /** If it says so, the connection is cut in place of passing that answer on. */
  cuts: (exchange: Exchange) => boolean = () => false;

  constructor(private readonly traffic: Exchange[]) {}

  async start() {
    this.port = await freePort();
    const server = createServer({ noDelay: true }, (near) => this.join(near)).listen(this.port, '127.0.0.1');
    onTestFinished(() => void server.close());
    await once(server, 'listening');
    return this;
  }

  private async join(near: Socket) {
    const ports = `${near.remotePort}-${this.port}`;
    const worker = new RawClient(near);
    const server = new RawClient(connect({ port: this.target, host: '127.0.0.1', noDelay: true }));
    const unanswered: Exchange[][] = [];
    const passRequests = async () => {
      for (;;) {
        const words = await worker.read();
        const exchanges = exchangesOf(words, ports);
        unanswered.push(exchanges);
        this.traffic.push(...exchanges);
        server.write(frame(...words));
      }
    };
    const passReplies = async () => {
      for (;;) {
        const reply = await server.readWire();
        const exchanges = unanswered.shift() ?? [];
        for (const [index, exchange] of exchanges.entries()) {
          Object.assign(exchange, { answer: answerAt(reply, index), endedAt: now() });
        }
        if (exchanges.some(this.cuts)) {
          for (const exchange of exchanges) exchange.cut = true;
          return;
        }
        worker.write(reply);
      }
    };
    const directions = [passRequests(), passReplies()];
    await Promise.race(directions).catch((error) => {
      if (!error.message.startsWith('the connection closed')) throw error;
    });
    for (const { socket } of [worker, server]) socket.destroy();
    await Promise.allSettled(directions);
    for (const exchange of unanswered.flat()) exchange.endedAt = now();
  }
}
