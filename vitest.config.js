import { availableParallelism } from 'node:os';
import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

const source = fileURLToPath(new URL('src', import.meta.url));
const cores = availableParallelism();

// Vitest runs a project's global setup only if one of that project's files is to run.
const withRabbit = { globalSetup: 'test/support/global-setup.js' };
const HEAVY = 'test/broker/**/*.heavy.test.js';
const TIMED = 'test/broker/**/*.timed.test.js';

/** The stages run one after another, and the files of a stage run side by side. */
const stages = [
  { maxWorkers: cores, projects: [{ name: 'unit', include: ['test/unit/**/*.test.js'] }] },
  // These compute, and have no short deadlines.
  {
    maxWorkers: cores + 1,
    projects: [
      { name: 'broker-heavy', include: [HEAVY], ...withRabbit },
      { name: 'programs', include: ['test/{simulation,package,browser}/**/*.test.js'] },
    ],
  },
  // These mostly wait.
  {
    maxWorkers: Math.min(3 * cores, 8),
    projects: [
      { name: 'broker', include: ['test/broker/**/*.test.js'], exclude: [HEAVY, TIMED], ...withRabbit },
      { name: 'servers', include: ['test/{cluster,redis}/**/*.test.js'] },
    ],
  },
  // These have short deadlines, so they leave the machine partly idle.
  { maxWorkers: Math.min(2 * cores, 4), projects: [{ name: 'broker-timed', include: [TIMED], ...withRabbit }] },
];

/** These have a large install of their own, so only `npm run test:runtimes` runs them. */
const runtimes = [
  { maxWorkers: 2, projects: [{ name: 'runtimes', include: ['test/runtimes/*.test.js'], ...withRabbit }] },
];

/** A long file that started last would keep the next stage waiting. */
class LongFilesFirst extends BaseSequencer {
  async sort(files) {
    const isLong = ({ moduleId }) =>
      /\.slow\.test|\/memory\.heavy|\/test\/(cluster|simulation)\/|\/tarball\.test/.test(moduleId);
    return (await super.sort(files)).sort((a, b) => isLong(b) - isLong(a));
  }
}

export default defineConfig(({ mode }) => ({
  // Tests import the package by name, as users do, and get the source. Child processes get dist/.
  resolve: {
    alias: [
      { find: /^stashbridge$/, replacement: `${source}/index.ts` },
      { find: /^stashbridge\/(\w+)$/, replacement: `${source}/$1.ts` },
    ],
  },
  test: {
    // Files share loaded modules, because loading them for each file takes as long as many tests do.
    isolate: false,
    restoreMocks: true,
    // Node would read these certificates at each of several hundred starts, and tests talk only to loopback.
    env: { NODE_EXTRA_CA_CERTS: '' },
    testTimeout: 30_000,
    hookTimeout: 120_000,
    expect: { poll: { timeout: 15_000, interval: 10 } },
    sequence: { sequencer: LongFilesFirst },
    projects: (mode === 'runtimes' ? runtimes : stages).flatMap(({ maxWorkers, projects }, groupOrder) =>
      projects.map((project) => ({ extends: true, test: { ...project, maxWorkers, sequence: { groupOrder } } })),
    ),
  },
}));
