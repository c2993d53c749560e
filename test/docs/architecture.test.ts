import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { readPage } from '../support/pages.js';
import { ROOT } from '../support/processes.js';
import { breachesOf, rowsOf, type Tree } from './import-rules.js';

const page = readPage('docs/internals/architecture.md');
const rows = rowsOf(page);

it('finds no breach of the import rules in the source', () => {
  const files = ['client', 'protocol', 'server']
    .flatMap((dir) => readdirSync(join(ROOT, dir), { recursive: true }).map((name) => `${dir}/${name}`))
    .filter((file) => file.endsWith('.ts'));
  expect(files).toContain('server/net/connection.ts');
  expect(breachesOf(Object.fromEntries(files.map((file) => [file, readPage(file)])), rows)).toEqual([]);
});

it('names only files and directories that exist', () => {
  const paths = [...page.matchAll(/`([\w./-]+\.ts|[\w./-]+\/)`/g)].map(([, path]) => path);
  expect(paths).toContain('server/pipeline/dispatcher.ts');
  expect(paths.filter((path) => !existsSync(join(ROOT, path)))).toEqual([]);
});

it.each([
  "import { b } from '../filters/b.js';",
  "import type { B } from '../filters/b.js';",
  "import '../filters/b.js';",
  "export * from '../filters/b.js';",
  "export type { B } from '../filters/b.js';",
  "const load = () => import('../filters/b.js');",
  "let b: import('../filters/b.js').B;",
])('sees the import in %s', (text) => {
  expect(breachesOf({ 'server/net/a.ts': text }, rows)).toEqual(['server/net/a.ts may not import server/filters/b.ts']);
});

it.each([
  ['client/a.ts', "import '../server/library/b.js';", 'may not import server/library/b.ts'],
  ['client/a.ts', "import 'ebbd/filters';", 'may not import ebbd/filters'],
  ['client/a.ts', 'await import(name);', 'may not import a computed path'],
  ['server/library/a.ts', "import '../../client/b.js';", 'may not import client/b.ts'],
  ['protocol/a.ts', "import '../server/settings.js';", 'may not import server/settings.ts'],
  ['server/net/a.ts', "import '../../protocol/api/b.js';", 'may not import protocol/api/b.ts'],
  ['server/filters/a.ts', "import '../../protocol/reply.js';", 'may not import protocol/reply.ts'],
  [
    'server/filters/a.ts',
    "import { assert, CommandError } from '../../protocol/errors.js';",
    'may not import protocol/errors.ts',
  ],
  ['server/filters/a.ts', "import * as assert from '../../protocol/errors.js';", 'may not import protocol/errors.ts'],
  ['server/filters/a.ts', "import 'node:fs';", 'may not import node:fs'],
  ['server/filters/a.ts', 'const now = Date.now();', 'may not use Date'],
  ['server/filters/a.ts', 'const now = performance.now();', 'may not use performance'],
  ['server/filters/a.ts', 'const coin = Math.random();', 'may not use Math.random'],
  ['server/other/a.ts', '', 'is in no row of the table'],
])('refuses %s with %s', (file, text, breach) => {
  expect(breachesOf({ [file]: text }, rows)).toEqual([`${file} ${breach}`]);
});

it('refuses a cycle, even of types', () => {
  const tree: Tree = {
    'client/a.ts': "import type { B } from './b.js';",
    'client/b.ts': "import type { C } from './c.js';",
    'client/c.ts': "import type { A } from './a.js';",
  };
  expect(breachesOf(tree, rows)).toEqual(['cycle: client/a.ts -> client/b.ts -> client/c.ts -> client/a.ts']);
});

it.each(['export class A {}', 'export type A = 1;', 'interface B {} export type { B as A };'])(
  'refuses a second type of one name in %s',
  (text) => {
    expect(breachesOf({ 'client/a.ts': 'export interface A {}', 'protocol/b.ts': text }, rows)).toEqual([
      'client/a.ts and protocol/b.ts both export a type A',
    ]);
  },
);

it('allows what the table allows, a re-export, and text that only looks like a breach', () => {
  const tree: Tree = {
    'server/filters/a.ts': "import { assert } from '../../protocol/errors.js'; export class A { process = /Date/; }",
    'server/library/b.ts': "export { A } from '../filters/a.js'; // import '../../client/c.js';",
  };
  expect(breachesOf(tree, rows)).toEqual([]);
});
