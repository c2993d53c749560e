import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { ROOT, run, tempDir } from '../support/processes.js';

/** A user's project with these files and ebbd installed, compiled under strict TypeScript. Gives its directory. */
export async function compiledProject(files: Record<string, string>) {
  const cwd = tempDir();
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(ROOT, join(cwd, 'node_modules/ebbd'));
  for (const name of ['express', 'fastify', 'hono', 'ioredis', 'ioredis5', '@types', '@nats-io']) {
    symlinkSync(join(ROOT, 'node_modules', name), join(cwd, 'node_modules', name));
  }
  const compilerOptions = { strict: true, module: 'nodenext', target: 'es2022', types: ['node'] };
  const settings = { 'tsconfig.json': JSON.stringify({ compilerOptions }), 'package.json': '{ "type": "module" }' };
  for (const [name, text] of Object.entries({ ...settings, ...files })) writeFileSync(join(cwd, name), text);
  expect(await run(join(ROOT, 'node_modules/.bin/tsc'), [], { cwd })).toMatchObject({ code: 0, stdout: '' });
  return cwd;
}
