import { expect, it } from 'vitest';
import { readPage } from '../support/pages.js';
import { ROOT, run } from '../support/processes.js';
import { EXAMPLES } from './examples.js';

it("runs the page's command, on so small a load that its figures mean nothing", async () => {
  const [, script] = /^npm run (\w+)\n$/.exec(EXAMPLES.benchCommand.blocks[0]);
  // The script first builds, which would rewrite the code that other tests are running.
  const command = JSON.parse(readPage('package.json')).scripts[script].split(' && ').at(-1);
  const flags = "--only 'claim-1$|setnx-multi' --scale 0.005 --rounds 1";
  const { code, stdout, stderr } = await run('sh', ['-c', `${command} ${flags}`], { cwd: ROOT });
  expect(code, stderr).toBe(0);
  expect(stdout).toMatch(/WIN\.CLAIM.*\d× \|\n.*in a transaction.*\d× \|\n/);
});
