import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { readPage } from '../support/pages.js';
import { ROOT } from '../support/processes.js';

const page = readPage('docs/internals/contributing.md');

it('names only files, directories and scripts that exist', () => {
  const paths = page.match(/(?<![\w/])(client|protocol|server|test)\/[\w./-]*(\.ts|\.mjs|\.sh|\/)(?![\w-])/g);
  expect(paths).toContain('server/net/socket-io.ts');
  expect(paths.filter((path) => !existsSync(join(ROOT, path)))).toEqual([]);
  const { scripts } = JSON.parse(readPage('package.json'));
  expect(Object.keys(scripts)).toEqual(expect.arrayContaining(page.match(/(?<=npm run )[\w:]+/g)));
});
