import { expect, test } from 'vitest';
import { addUp, KEEP_FOR } from '../../../src/worker/redelivery/runs.js';

const started = { by: 'p', now: 100, started: { 1: 'a', 2: 'b' } };

test('a run lives until the last sign of life of its process, unless it has ended', () => {
  const runs = addUp([started, { by: 'p', now: 130, ended: ['2'] }, { by: 'other', now: 900 }], 1000);
  expect(Object.fromEntries(runs)).toEqual({ 1: { key: 'a', by: 'p', at: 100, lived: 30 } });
});

test('a change that was written while a summary was being made is not lost', () => {
  const summary = { runs: Object.fromEntries(addUp([started], 1000)) };
  expect([...addUp([{ by: 'p', now: 110, ended: ['1'] }, summary], 1000).keys()]).toEqual(['2']);
});

test('malformed records and old runs are left out', () => {
  const malformed = [undefined, 3, { runs: { x: null } }, { by: 'p', now: 100, started: { y: 1 }, ended: 2 }];
  expect([...addUp([...malformed, started], 1000).keys()]).toEqual(['1', '2']);
  expect(addUp([started], KEEP_FOR + 100).size).toBe(0);
});
