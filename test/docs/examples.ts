/**
 * The manual's code blocks, in the groups in which tests run them. A test takes its code from here, and runs every
 * block of its group. `examples.test.ts` fails if a page that is named here has a block in no group.
 */
import { blocksOf } from '../support/pages.js';

/** Every block of one language on a page, for a test that treats them all alike. */
function all(page: string, language: string) {
  return { page, blocks: blocksOf(page, language) };
}

/** The one block that contains `text`, for a test that was written for that block. */
function one(page: string, language: string, text: string) {
  const blocks = blocksOf(page, language).filter((code) => code.includes(text));
  if (blocks.length !== 1) throw new Error(`${page} has ${blocks.length} ${language} blocks with "${text}", not one`);
  return { page, blocks };
}

export const EXAMPLES = {
  startCommand: one('README.md', 'sh', 'npm start'),
  testCommand: one('README.md', 'sh', 'test/run.sh'),
  installCommand: one('README.md', 'sh', 'npm install'),
  readmeSession: all('README.md', 'console'),
  readmeCode: all('README.md', 'ts'),
  importSteps: all('docs/coming-from-redis.md', 'sh'),
  redisPy: one('docs/coming-from-redis.md', 'python', 'import redis'),
  nodeRedis: one('docs/coming-from-redis.md', 'js', 'createClient'),
  benchCommand: one('docs/performance.md', 'sh', 'npm run bench'),
  filtersSession: all('docs/filters.md', 'console'),
  clientCode: all('docs/client.md', 'ts'),
  libraryCode: all('docs/library.md', 'ts'),
  webhook: one('docs/recipes.md', 'ts', 'ebbd/http'),
  queueConsumer: one('docs/recipes.md', 'ts', '@nats-io/jetstream'),
  pythonWorker: one('docs/recipes.md', 'python', 'WIN.CLAIM'),
  nonceReplay: one('docs/recipes.md', 'ts', 'isFresh'),
  cacheAdmission: one('docs/recipes.md', 'ts', 'ebb.hot'),
};
