import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { readPage } from '../support/pages.js';
import { ROOT } from '../support/processes.js';

const page = (name: string) => readPage(`docs/${name}`).replaceAll('\n', ' ');

it('says on the security page, and only there, which filter lets its items be read back', () => {
  expect(page('security.md')).toMatch(
    /never an item or a claim's token\. .*?one exception: a DBF with EXACT .*? read back/,
  );
  const pages = readdirSync(join(ROOT, 'docs')).filter((name) => name.endsWith('.md'));
  expect(pages.filter((name) => /ENTRYBYTES of 8 or less/.test(page(name)))).toEqual(['security.md']);
});

it.each(['internals/architecture.md', 'cluster.md', 'durability.md'])(
  'leads the reader of %s to what stored data reveals',
  (name) => {
    expect(page(name)).toMatch(/\]\((security\.md|durability\.md#the-directory)/);
  },
);
