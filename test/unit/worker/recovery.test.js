import { expect, test } from 'vitest';
import { decide } from '../../../src/worker/recovery/decide.js';
import { addUp } from '../../../src/worker/recovery/ledger-queue.js';

const CLEAN = { answered: false, stalled: false, crashes: 0, unexplainedDeaths: 0, diedAlone: false };

test.each([
  ['run', 'has no history', {}, { maxDeliveries: 2, neighbour: 'alone' }],
  ['ack', 'was answered, whatever else happened', { answered: true, stalled: true, crashes: 3 }],
  ['wait', 'is running in a stalled process', { stalled: true }],
  ['run', 'has crashed twice', { crashes: 2 }],
  ['park', 'has crashed three times since its first delivery', { crashes: 3 }],
  ['park', 'may be delivered only once', {}, { maxDeliveries: 1 }],
  ['run', 'has met one unexplained death', { unexplainedDeaths: 1 }, { neighbour: 'shared' }],
  ['wait', 'has met one, while another runs alone', { unexplainedDeaths: 1 }, { neighbour: 'alone' }],
  ['run alone', 'has one run left', { unexplainedDeaths: 2 }],
  ['wait', 'has one run left, and a neighbour', { unexplainedDeaths: 2 }, { neighbour: 'shared' }],
  ['run alone', 'has no run left, but was never alone', { unexplainedDeaths: 1 }, { maxDeliveries: 2 }],
  ['wait', 'has just died alone', { unexplainedDeaths: 3, diedAlone: true }, { hasWaited: false }],
  ['park', 'has died alone', { unexplainedDeaths: 3, diedAlone: true }],
  ['run', 'has no limit', { crashes: 9, unexplainedDeaths: 9 }, { maxDeliveries: Infinity }],
])('the decision is "%s" for a request that %s', (decision, _name, history, situation) => {
  const usual = { maxDeliveries: 4, neighbour: 'none', hasWaited: true };
  expect(decide({ ...CLEAN, ...history }, { ...usual, ...situation })).toBe(decision);
});

const run = (id, state = 'running') => ({ id, key: 'k', by: 'p', state, until: 1000 });

test('a ledger keeps the latest state of each run that has not ended', () => {
  const records = [{ runs: [run('1'), run('2')] }, { runs: [run('1', 'crashed'), run('2', 'ended')] }];
  expect(addUp(records, 0)).toEqual([run('1', 'crashed')]);
});

test('a change that was written while a summary was being made is not lost', () => {
  expect(addUp([{ runs: [run('1', 'ended')] }, { summary: [run('1'), run('2')] }], 0)).toEqual([run('2')]);
});

test('malformed records and old runs are left out', () => {
  const records = [undefined, { summary: 3 }, { runs: [null, { id: 1 }, run('1')] }];
  expect([addUp(records, 999), addUp(records, 1000)]).toEqual([[run('1')], []]);
});
