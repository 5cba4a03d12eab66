import { availableParallelism } from 'node:os';
import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

const source = fileURLToPath(new URL('src', import.meta.url));
const cores = availableParallelism();

const HEAVY = 'test/broker/**/*.heavy.test.js';
const TIMED = 'test/broker/**/*.timed.test.js';

/** The stages run one after another, and the files of a stage run side by side. */
const stages = [
  { name: 'unit', include: ['test/unit/**/*.test.js'], maxWorkers: cores },
  // These compute, and have no short deadlines.
  { name: 'heavy', include: ['test/{simulation,package,browser}/**/*.test.js', HEAVY], maxWorkers: cores + 1 },
  {
    name: 'waiting',
    include: ['test/{broker,cluster,redis}/**/*.test.js'],
    exclude: [HEAVY, TIMED],
    maxWorkers: Math.min(2 * cores, 8),
  },
  // These have short deadlines, so they leave the machine partly idle.
  { name: 'timed', include: [TIMED], maxWorkers: Math.min(Math.ceil(cores / 2), 4) },
];

/** These have a large install of their own, so only `npm run test:runtimes` runs them. */
const runtimes = [{ name: 'runtimes', include: ['test/runtimes/*.test.js'], maxWorkers: 2 }];

const LONG = /\.slow\.test|\/memory\.heavy|\/tarball\.test|\/test\/(cluster|simulation)\//;

/** A long file that started last would keep the next stage waiting. */
class LongFilesFirst extends BaseSequencer {
  async sort(files) {
    return (await super.sort(files)).sort((a, b) => LONG.test(b.moduleId) - LONG.test(a.moduleId));
  }
}

const toProject = (stage, groupOrder) => ({
  // Tests import the package by name, as users do, and get the source. Child processes get dist/.
  resolve: {
    alias: [
      { find: /^stashbridge$/, replacement: `${source}/index.ts` },
      { find: /^stashbridge\/(\w+)$/, replacement: `${source}/$1.ts` },
    ],
  },
  test: {
    ...stage,
    sequence: { groupOrder },
    // Files share loaded modules, because loading them for each file takes as long as many tests do.
    isolate: false,
    restoreMocks: true,
    // Node would read these certificates at each of several hundred starts, and tests talk only to loopback.
    env: { NODE_EXTRA_CA_CERTS: '' },
    testTimeout: 30_000,
    hookTimeout: 120_000,
    expect: { poll: { timeout: 15_000, interval: 10 } },
  },
});

export default defineConfig(({ mode }) => ({
  test: {
    globalSetup: 'test/support/global-setup.js',
    sequence: { sequencer: LongFilesFirst },
    projects: (mode === 'runtimes' ? runtimes : stages).map(toProject),
  },
}));
