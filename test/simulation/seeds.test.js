import { expect, test } from 'vitest';
import { runSeed } from './seed.js';
import { loadCode } from './world/bundle.js';

const code = await loadCode();
const GROUP = 50;

test.each([1, 51, 101, 151, 201, 251])(
  `${GROUP} seeds from %i pass every check`,
  async (from) => {
    const found = [];
    for (let seed = from; seed < from + GROUP; seed++) {
      const { failures } = await runSeed(code, seed);
      for (const [kind, details] of failures) {
        found.push(`${kind} (${details}): npm run simulate -- --seed ${seed}`);
      }
    }
    expect(found).toEqual([]);
  },
  120_000,
);

test('a seed gives the same history twice, down to the ids in its messages', async () => {
  const historyOf = async (seed) => (await runSeed(code, seed, { verbose: true })).world.history;
  for (let seed = 1; seed <= 10; seed++) expect(await historyOf(seed)).toEqual(await historyOf(seed));
  expect(await historyOf(1)).not.toEqual(await historyOf(2));
});
