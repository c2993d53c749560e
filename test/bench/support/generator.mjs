// A load generator that costs little while it runs: requests are encoded beforehand, and replies are only counted.
import { once } from 'node:events';
import { writeSync } from 'node:fs';
import { connect } from 'node:net';
import { cpuSeconds } from './servers.mjs';

const [NEWLINE, MINUS, DOLLAR, COLON, ZERO] = Buffer.from('\n-$:0');
const CONNECTIONS = 50;
/** A server that sends nothing for this long is taken for stuck. */
const SILENCE_MS = 60_000;

/**
 * Encodes messages, `depth` to a batch. `commandsOf(n)` gives the commands of one, each as ASCII words with spaces between.
 * `lines` is the number of lines in the replies to one message, where that is not one for each command.
 */
export function encode(messages, commandsOf, { depth = 64, idsEach = 1, lines } = {}) {
  const batches = [];
  for (let first = 0; first < messages; first += depth) {
    const size = Math.min(depth, messages - first);
    const commands = Array.from({ length: size }, (_, at) => commandsOf(first + at)).flat();
    let text = '';
    for (const command of commands) {
      const words = command.split(' ');
      text += `*${words.length}\r\n`;
      for (const word of words) text += `$${word.length}\r\n${word}\r\n`;
    }
    const replyLines = lines ? lines * size : commands.length;
    batches.push({ bytes: Buffer.from(text, 'latin1'), ids: size * idsEach, replyLines });
  }
  return batches;
}

/** Writes straight to the descriptor, which costs less than a stream's write. The stream takes whatever is left. */
function write(socket, bytes) {
  let written = 0;
  try {
    written = writeSync(socket._handle.fd, bytes);
  } catch (error) {
    if (error.code !== 'EAGAIN') return socket.destroy(error);
  }
  if (written < bytes.length) socket.write(bytes.subarray(written));
}

/** Keeps one batch in flight on a connection. Its `run` takes batches from `take` until there are no more. */
async function openSender({ port }, totals) {
  const sender = { awaitedLines: 0, lineStart: NEWLINE, column: 0, next: undefined };
  const onReplies = (length, buffer) => {
    let { awaitedLines, lineStart, column } = sender;
    for (let at = 0; at < length; at++) {
      const byte = buffer[at];
      if (byte === NEWLINE) {
        awaitedLines--;
        column = 0;
      } else if (column++ === 0) {
        lineStart = byte;
        if (byte === MINUS) {
          socket.destroy(new Error(`the server replied ${buffer.toString('latin1', at, length).split('\r')[0]}`));
          return;
        }
      } else if (column === 2 && (lineStart === DOLLAR || (lineStart === COLON && byte === ZERO))) totals.seen++;
    }
    sender.awaitedLines = awaitedLines;
    sender.lineStart = lineStart;
    sender.column = column;
    if (awaitedLines === 0) sender.next();
  };
  const socket = connect({
    host: '127.0.0.1',
    port,
    noDelay: true,
    onread: { buffer: Buffer.alloc(65_536), callback: onReplies },
  });
  await once(socket, 'connect');
  let fail;
  socket.on('error', (error) => fail?.(error)).on('close', () => fail?.(new Error('the server closed a connection')));
  const run = (take) =>
    new Promise((resolve, reject) => {
      fail = reject;
      if (socket.destroyed) reject(new Error('the server closed a connection'));
      let sentAt;
      sender.next = () => {
        const now = performance.now();
        if (sentAt !== undefined) totals.latencies[totals.answered++] = now - sentAt;
        const batch = take();
        if (batch === undefined) return resolve();
        sentAt = now;
        sender.awaitedLines = batch.replyLines;
        write(socket, batch.bytes);
      };
      sender.next();
    });
  return { socket, run };
}

/** Opens connections for one `send` after another. */
export async function openLoad(server, { leastNew = 0.999 } = {}) {
  const totals = {};
  const senders = await Promise.all(Array.from({ length: CONNECTIONS }, () => openSender(server, totals)));
  return {
    send: (batches) => sendThrough(senders, totals, server, batches, leastNew),
    close() {
      for (const { socket } of senders) socket.destroy();
    },
  };
}

/**
 * Sends the batches. An error reply fails the run, as does a share of "new" replies below `leastNew`. Gives ids a
 * second, the 99th percentile of a batch's latency in ms, the server's CPU in ns an id, and the share of a core that this process used.
 */
export async function send(server, batches, options) {
  const load = await openLoad(server, options);
  return load.send(batches).finally(load.close);
}

async function sendThrough(senders, totals, server, batches, leastNew) {
  Object.assign(totals, { seen: 0, answered: 0, latencies: new Float64Array(batches.length) });
  const ids = batches.reduce((sum, batch) => sum + batch.ids, 0);
  let [taken, answeredBefore] = [0, -1];
  const watchdog = setInterval(() => {
    if (totals.answered === answeredBefore) {
      for (const { socket } of senders) socket.destroy(new Error('the server stopped answering'));
    }
    answeredBefore = totals.answered;
  }, SILENCE_MS);
  try {
    const [serverBefore, ownBefore, started] = [await cpuSeconds(server), process.cpuUsage(), performance.now()];
    await Promise.all(senders.map(({ run }) => run(() => batches[taken++])));
    const [elapsed, own] = [performance.now() - started, process.cpuUsage(ownBefore)];
    if (1 - totals.seen / ids < leastNew) throw new Error(`${totals.seen} of ${ids} new ids were reported as seen`);
    const sorted = totals.latencies.sort();
    return {
      ids,
      rate: (ids * 1000) / elapsed,
      p99: sorted[Math.floor(sorted.length * 0.99)],
      cpu: (((await cpuSeconds(server)) - serverBefore) * 1e9) / ids,
      generator: (own.user + own.system) / 1000 / elapsed,
    };
  } finally {
    clearInterval(watchdog);
  }
}
