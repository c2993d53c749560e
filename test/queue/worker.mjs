// Consumes the queue as a user would: it acknowledges on return, and asks for the message again on a throw.
// It sets aside a message whose work keeps throwing.
// Each event is written before the next step, so the history is whole whenever the process is killed.
import { subscribe } from 'node:diagnostics_channel';
import { appendFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { jetstream } from '@nats-io/jetstream';
import { connect as connectNats } from '@nats-io/transport-node';
import { connect } from '../../dist/client/index.js';
import { now, watchPauses } from './clock.mjs';

const { worker, file, natsUrl, url, method, family, options, processOptions, leaseMs } = JSON.parse(process.argv[2]);
const STEP_MS = 50;
const MAX_TRIES = 5;

const note = (event) => appendFileSync(file, `${JSON.stringify({ ...event, worker, at: now() })}\n`);

// The ports tell whose traffic a tap has seen.
subscribe('net.client.socket', ({ socket }) =>
  socket.once('connect', () => note({ type: 'connected', ports: `${socket.localPort}-${socket.remotePort}` })),
);

watchPauses(({ from }) => note({ type: 'paused', from }));

const orders = connect(url)[family]('orders', options);
let calls = 0;

async function consume(message) {
  const { item, kind: firstKind } = message.json();
  const kind = message.redelivered && firstKind !== 'poison' ? 'quick' : firstKind;
  const call = `${worker}.${calls++}`;
  const work = async (signal) => {
    note({ type: 'started', call, item, kind });
    signal?.addEventListener('abort', () => note({ type: 'aborted', call, code: signal.reason.code }));
    if (kind === 'hangs') await new Promise(() => undefined);
    if (kind === 'blocks') {
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1.25 * leaseMs);
      return note({ type: 'finished', call });
    }
    // In steps, so that frozen work still has the rest to do when it thaws.
    for (let left = kind === 'long' ? 1.5 * leaseMs : STEP_MS; left > 0; left -= STEP_MS) {
      await sleep(STEP_MS);
      signal?.throwIfAborted();
    }
    const throws = kind === 'throws' || kind === 'poison';
    note({ type: throws ? 'threw' : 'finished', call });
    if (throws) throw Object.assign(new Error('the work failed'), { code: 'WORK' });
  };
  try {
    const { ran, unrecorded, leaseLost } =
      method === 'once' ? await orders.once(item, () => work()) : await orders.process(item, work, processOptions);
    note({ type: 'returned', call, item, ran, leaseLost, unrecorded: unrecorded?.code });
    message.ack();
  } catch (error) {
    note({ type: 'rejected', call, item, code: error.code ?? String(error) });
    if (error.code !== 'WORK' || message.info.deliveryCount < MAX_TRIES) return message.nak(100);
    note({ type: 'set aside', call, item });
    message.term();
  }
}

const consumer = await jetstream(await connectNats({ servers: natsUrl })).consumers.get('orders', 'workers');
await consumer.consume({ max_messages: 10, callback: (message) => void consume(message) });
console.log('consuming');
