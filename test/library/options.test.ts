import { expect, it } from 'vitest';
import { DbfFilter, SbfFilter } from '../../server/library/families.js';

it.each([
  [() => new DbfFilter({ m: 10, capacity: 5 }), 'M does not go with CAPACITY'],
  [() => new SbfFilter({ mode: 'stream', decay: 0.1 }), 'DECAY needs MODE time'],
])('throws a TypeError for options that conflict (%#)', (create, message) => {
  expect(create).toThrow(TypeError);
  expect(create).toThrow(message);
});
