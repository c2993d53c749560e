import { existsSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { readPage } from '../support/pages.js';
import { ROOT } from '../support/processes.js';

const DOCS = readdirSync(join(ROOT, 'docs'), { recursive: true })
  .filter((name) => name.endsWith('.md'))
  .map((name) => `docs/${name}`);

const proseOf = (page) => readPage(page).replace(/^```.*?^```/gms, '');

function anchorsOf(page) {
  const anchor = (title) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-');
  return [...proseOf(page).matchAll(/^#+ (.*)$/gm)].map(([, title]) => anchor(title));
}

function linksOf(page) {
  return [...proseOf(page).matchAll(/\]\((?!\w+:)([^)#]*)(?:#([^)]*))?\)/g)].map(([text, path, anchor]) => ({
    text: `${page}: ${text}`,
    target: path ? join(dirname(page), path) : page,
    anchor,
  }));
}

it('has no relative link to a missing file or heading', () => {
  const links = ['README.md', ...DOCS].flatMap(linksOf);
  expect(links.length).toBeGreaterThan(DOCS.length);
  const broken = links.filter(
    ({ target, anchor }) => !existsSync(join(ROOT, target)) || (anchor && !anchorsOf(target).includes(anchor)),
  );
  expect(broken.map(({ text }) => text)).toEqual([]);
});

it('links to every page from the README', () => {
  expect(linksOf('README.md').map(({ target }) => target)).toEqual(expect.arrayContaining(DOCS));
});
