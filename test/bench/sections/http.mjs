// One route with and without ebbd/http. Requests go one at a time, so the difference includes the round trips to ebbd.
import { once } from 'node:events';
import { Agent, request } from 'node:http';
import express from 'express';
import { expressMiddleware } from '../../../dist/client/http/index.js';
import { connect } from '../../../dist/client/index.js';
import { makeIds } from '../support/fill.mjs';
import { alternate, count } from '../support/rows.mjs';
import { LOAD_CORE, pinSelf, startEbbd } from '../support/servers.mjs';

export function measure({ rounds, sized, table }) {
  pinSelf(LOAD_CORE);
  const ids = makeIds(sized(1000));
  const compare = async () => {
    const client = connect(`redis://127.0.0.1:${(await startEbbd()).port}`);
    const answer = (_request, response) => response.status(204).end();
    const guard = expressMiddleware(client.window('webhooks'));
    const server = express().post('/plain', answer).post('/guarded', guard, answer).listen(0, '127.0.0.1');
    await once(server, 'listening');
    const target = { host: '127.0.0.1', ...server.address(), method: 'POST', agent: new Agent({ keepAlive: true }) };
    let turn = 0;
    const timed = (path) => async () => {
      const started = performance.now();
      turn++;
      for (const id of ids) {
        const sent = request({ ...target, path, headers: { 'webhook-id': `${turn}-${id}` } }).end();
        const [response] = await once(sent, 'response');
        if (response.statusCode !== 204) throw new Error(`${path} answered ${response.statusCode}`);
        await once(response.resume(), 'end');
      }
      return { rate: (ids.length * 1000) / (performance.now() - started) };
    };
    const contenders = { plain: timed('/plain'), guarded: timed('/guarded') };
    try {
      await alternate(1, contenders);
      const { plain, guarded } = await alternate(rounds, contenders);
      const [without, within] = [1e6 / plain.rate, 1e6 / guarded.rate];
      return [['Express 5, a new id', ...[without, within, within - without].map((time) => `${count(time)} µs`)]];
    } finally {
      server.close();
      await client.close();
    }
  };
  return table(['Request', 'Without `ebbd/http`', 'With it', 'Its cost'], { express: compare });
}
