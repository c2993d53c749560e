import { satisfies, subset } from 'semver';
import { expect, it } from 'vitest';
import { VERSION } from '../../server/version.js';
import { readPage } from '../support/pages.js';
import { isQuick } from '../support/tiers.js';

const { version, engines } = JSON.parse(readPage('package.json'));
const lock = readPage('package-lock.json');

it('has the version that the server reports', () => {
  expect(VERSION).toBe(version);
});

it("allows only the releases of Node that have zlib's crc32", () => {
  const releases = ['18.20.8', '20.14.0', '20.15.0', '21.7.3', '22.1.0', '22.2.0', '24.0.0'];
  expect(releases.filter((release) => satisfies(release, engines.node))).toEqual(['20.15.0', '22.2.0', '24.0.0']);
});

it('allows no release of Node that a dependency refuses', () => {
  const limits = Object.entries(JSON.parse(lock).packages).filter(([, entry]) => !entry.dev && entry.engines?.node);
  expect(limits.map(([path]) => path)).toContain('node_modules/ioredis');
  expect(limits.filter(([, entry]) => !subset(engines.node, entry.engines.node)).map(([path]) => path)).toEqual([]);
});

it('ties the lock file to no registry', () => {
  expect(lock).not.toContain('"resolved"');
});

it.each([
  ['test/commands/filters.test.ts', true],
  ['test/filters/hot.test.ts', true],
  ['test/storage/file-journal.test.ts', true],
  ['test/tools/redis-cli.test.ts', false],
  ['test/cluster/journal.test.ts', false],
  ['test/e2e/crash.test.ts', false],
  ['test/simulator/simulator.test.ts', false],
])('decides whether %s is in the quick tier', (file, quick) => {
  expect(isQuick(file, readPage)).toBe(quick);
});
