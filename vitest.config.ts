import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import { quickFiles } from './test/support/tiers.js';

const quick = quickFiles(fileURLToPath(new URL('.', import.meta.url)));

const TIERS = [
  // Loading the server once for each worker, and not for each file, saves much of the quick tier's time.
  { name: 'quick', include: quick, isolate: false },
  { name: 'slow', include: ['test/**/*.test.ts'], exclude: quick },
];

export default defineConfig(({ mode }) => ({
  // Vite leaves .cts files alone by default.
  oxc: { include: /\.[cm]?ts$/ },
  test: {
    projects: TIERS.filter(({ name }) => mode !== 'quick' || name === mode).map((test) => ({ extends: true, test })),
    // Generous, since no test measures speed: these only end a hang.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    // The cluster tests mostly wait, so a third worker shortens the run even on two cores.
    maxWorkers: 3,
    reporters: process.env.CI ? ['default', './test/support/no-skips.ts'] : ['default'],
  },
}));
