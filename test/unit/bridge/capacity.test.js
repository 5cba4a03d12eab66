import { expect, test } from 'vitest';
import { simulate } from '../../support/queue-model.js';

const always = (value) => () => value;
const exponential = (mean) => (_time, random) => -mean * Math.log(random());
const overload = { seconds: 20, timeout: 2000, offered: always(1000), slots: always(10), work: always(100) };

test.each([
  ['one bridge', 2000, {}],
  ['four bridges', 2000, { bridges: 4 }],
  ['sixteen bridges', 2000, { bridges: 16 }],
  ['one slot', 2000, { slots: always(1), work: always(10) }],
  ['handlers that vary', 2000, { work: exponential(100), bridges: 4 }],
  ['a short timeout', 2000, { timeout: 500, bridges: 4 }],
  ['a tenth too much load', 6000, { offered: always(110), seconds: 60 }],
  ['workers that are added', 5000, { slots: (time) => (time < 10 ? 10 : 40), bridges: 4 }],
  ['workers that are removed', 3000, { slots: (time) => (time < 10 ? 20 : 10) }],
])('with %s, at least 95 of every 100 calls that the workers can do succeed', (_name, capacity, scenario) => {
  expect(simulate({ ...overload, ...scenario }).ok).toBeGreaterThanOrEqual(0.95 * capacity);
});

test.each([1, 4])('refusals stop within 2 s of the end of an overload, with %i bridges', (bridges) => {
  const { lastRefusal } = simulate({ ...overload, bridges, seconds: 30, offered: (time) => (time < 20 ? 1000 : 70) });
  expect(lastRefusal).toBeGreaterThan(19);
  expect(lastRefusal).toBeLessThan(22);
});

const burstsOf500 = (time) => (Math.round(time * 1000) % 10_000 === 9000 ? 500_000 : 5);
const roomy = { timeout: 5000, slots: always(1000) };

test.each([
  ['a burst of 10,000', { timeout: 5000, seconds: 1, offered: always(10_000), work: always(4) }],
  [
    'bursts to a 3 s handler that was fast at first',
    { ...roomy, offered: burstsOf500, work: (time) => (time < 2 ? 2 : 3000) },
  ],
  [
    'bursts to a handler that varies',
    { ...roomy, offered: burstsOf500, work: (_time, random) => 2500 + 1000 * random() },
  ],
  ['a handler that becomes slow', { ...roomy, offered: always(100), work: (time) => (time < 10 ? 10 : 4200) }],
  ['calls that queue for a minute', { timeout: 120_000, seconds: 10, offered: always(70), work: always(1000) }],
  [
    'calls that wait through a deploy',
    { timeout: 5000, offered: always(70), slots: (time) => (time > 5 && time < 9 ? 0 : 10) },
  ],
])('work that fits is not refused: %s', (_name, scenario) => {
  const { ok, refused, timedOut } = simulate({ ...overload, ...scenario });
  expect([ok > 0, refused, timedOut]).toEqual([true, 0, 0]);
});
