import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseAst } from 'rollup/parseAst';
import { expect, it } from 'vitest';
import { assignTwice } from '../../rollup.config.js';
import { EBBD } from '../support/processes.js';

const rewritten = (code: string): string => assignTwice.renderChunk.call({ parse: parseAst }, code);
const assignedTwice = (code: string) => [...code.matchAll(/this\.(\w+) = this\.\1;/g)].map(([, name]) => name);

it('assigns twice to the fields that change, however they do, and to no others', () => {
  const code = `
    class A { constructor() { this.fixed = 0; this.set = 0; this.counted = 0; this.filled = null; this.outside = 0; }
      change(other) { this.set = 1; this.counted++; this.filled ??= 1; other.outside += 1; this[fixed] = 1; } }
    class B { constructor() { this.fixed = 1; } }`;
  expect(assignedTwice(rewritten(code))).toEqual(['set', 'counted', 'filled', 'outside']);
});

it('runs neither an initial value nor a setter twice', () => {
  const code = `
    const calls = [];
    class A { constructor() { this.value = calls.push('value'); this.guarded = 'é😀'; this.last = 3; }
      set guarded(text) { calls.push(text); }
      change() { this.value = this.guarded = this.last = 0; } }
    const made = { ...new A(), calls };`;
  expect(new Function(`${rewritten(code)} return made;`)()).toEqual({ value: 1, last: 3, calls: ['value', 'é😀'] });
});

it('is applied to the fields that a disconnect and a FLUSHALL change in the built server', () => {
  const built = readFileSync(join(EBBD, '../../launch.js'), 'utf8');
  expect(assignedTwice(built)).toEqual(expect.arrayContaining(['closing', 'transaction', 'table', 'closed']));
});
