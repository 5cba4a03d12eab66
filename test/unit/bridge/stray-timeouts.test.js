import { expect, test } from 'vitest';
import { Capacity } from '../../../src/bridge/policies/load-shedding/capacity.js';

const TIMEOUT = 2000;

/** A target with one call under way, whose last reply was slow. */
function afterSlowReply() {
  const capacity = new Capacity();
  capacity.replied(1, TIMEOUT, 1);
  capacity.replied(600, TIMEOUT, 601);
  capacity.waiting = 1;
  return capacity;
}

test('a slow reply and a timeout set no limit on a quiet target', () => {
  const capacity = afterSlowReply();
  capacity.timedOut(TIMEOUT, 2601);
  expect(capacity.limit(TIMEOUT)).toBe(Infinity);
});

test('timeouts with replies between them do not add up to a limit', () => {
  const capacity = afterSlowReply();
  for (let now = 3000; now < 60_000; now += 3000) {
    capacity.timedOut(TIMEOUT, now);
    expect(capacity.limit(TIMEOUT)).toBe(Infinity);
    capacity.replied(600, TIMEOUT, now + 600);
  }
});

test('a slow reply that only timeouts follow sets a limit', () => {
  const capacity = afterSlowReply();
  for (let now = 2601; now < 2621; now++) capacity.timedOut(TIMEOUT, now);
  expect(capacity.limit(TIMEOUT)).toBeLessThan(10);
});
