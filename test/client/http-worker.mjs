// Serves every framework, with handlers that never finish.

import * as http from '../../dist/client/http/index.js';
import { connect } from '../../dist/client/index.js';
import { APPS } from './http-apps.mjs';

const filter = connect(process.argv[2]).window('hooks');
const ports = [];
for (const [name, start] of Object.entries(APPS)) {
  const server = await start(http, filter, {}, () => new Promise(() => console.log('began', name)));
  ports.push(server.address().port);
}
console.log(JSON.stringify(ports));
