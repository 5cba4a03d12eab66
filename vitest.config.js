import { availableParallelism } from 'node:os';
import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const source = fileURLToPath(new URL('src', import.meta.url));

// Vitest runs a project's global setup only if one of that project's files is to run.
const withRabbit = { globalSetup: 'test/support/global-setup.js' };
const SLOW = 'test/broker/**/*.slow.test.js';
const SERIAL = 'test/broker/**/*.serial.test.js';

/** These run one after another. Load, faults and short deadlines need a small machine to themselves. */
const projects = [
  // Unit files share loaded modules, because loading them for each file takes as long as the tests do.
  { name: 'unit', include: ['test/unit/**/*.test.js'], maxWorkers: availableParallelism(), isolate: false },
  { name: 'simulation', include: ['test/simulation/**/*.test.js'], maxWorkers: 2 },
  { name: 'package', include: ['test/package/**/*.test.js'], maxWorkers: 2 },
  { name: 'browser', include: ['test/browser/**/*.test.js'], maxWorkers: 1 },
  { name: 'redis', include: ['test/redis/**/*.test.js'], maxWorkers: 2 },
  { name: 'broker', include: ['test/broker/**/*.test.js'], exclude: [SLOW, SERIAL], maxWorkers: 2, ...withRabbit },
  { name: 'broker-slow', include: [SLOW], maxWorkers: 4, ...withRabbit },
  { name: 'broker-serial', include: [SERIAL], maxWorkers: 1, ...withRabbit },
  { name: 'cluster', include: ['test/cluster/**/*.test.js'], maxWorkers: 2 },
];

/** These have a large install of their own, so only `npm run test:runtimes` runs them. */
const runtimes = [{ name: 'runtimes', include: ['test/runtimes/*.test.js'], maxWorkers: 2, ...withRabbit }];

export default defineConfig(({ mode }) => ({
  // Tests import the package by name, as users do, and get the source. Child processes get dist/.
  resolve: {
    alias: [
      { find: /^stashbridge$/, replacement: `${source}/index.ts` },
      { find: /^stashbridge\/(\w+)$/, replacement: `${source}/$1.ts` },
    ],
  },
  test: {
    testTimeout: 30_000,
    hookTimeout: 120_000,
    expect: { poll: { timeout: 15_000, interval: 10 } },
    projects: (mode === 'runtimes' ? runtimes : projects).map((project, groupOrder) => ({
      extends: true,
      test: { ...project, sequence: { groupOrder } },
    })),
  },
}));
