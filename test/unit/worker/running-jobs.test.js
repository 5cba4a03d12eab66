import { expect, test } from 'vitest';
import { RunningJobs } from '../../../src/worker/running-jobs.js';

test('looking a job up does not read the other jobs again', () => {
  let reads = 0;
  const jobs = Array.from({ length: 1000 }, (_, n) => ({
    get request() {
      reads++;
      return { correlationId: `id${n % 500}` };
    },
  }));
  const running = new RunningJobs();
  for (const job of jobs) running.add(job);
  for (let n = 0; n < 500; n++) expect(running.withId(`id${n}`).map((job) => jobs.indexOf(job))).toEqual([n, n + 500]);
  expect(reads).toBe(1000);
  for (const job of jobs) running.remove(job);
  expect([running.size, running.values(), running.withId('id0')]).toEqual([0, [], []]);
});
