import { expect, test } from 'vitest';
import { runScript } from '../support/processes.js';

test('a waiting callback keeps the process alive, and an empty stash does not', async () => {
  const { code, stdout } = await runScript(`
    import { createStash } from 'stashbridge';
    const stash = createStash({ timeout: 3_600_000 });
    stash.stash('long', () => {});
    stash.stash('short', () => { console.log('expired'); stash.unstash('long'); }, { timeout: 20 });`);
  expect({ code, stdout }).toEqual({ code: 0, stdout: 'expired\n' });
});
