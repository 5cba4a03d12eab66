import { expect, test } from 'vitest';
import { run } from '../support/processes.js';

test('contracts infer their types, and a wrong argument does not compile', async () => {
  const flags = '--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --target es2022'.split(' ');
  expect(await run('node_modules/typescript/bin/tsc', [...flags, 'test/package/types.ts'])).toEqual({
    code: 0,
    stdout: '',
    stderr: '',
  });
});

test.each(['typescript', 'typescript5'])('%s accepts the Registry of either Prometheus client', async (compiler) => {
  const flags = '--noEmit --strict --skipLibCheck --module nodenext --target es2022'.split(' ');
  if (compiler === 'typescript') flags.push('--ignoreConfig');
  const args = [`node_modules/${compiler}/bin/tsc`, ...flags, 'test/package/registry-types.ts'];
  expect(await run(process.execPath, args)).toEqual({ code: 0, stdout: '', stderr: '' });
});
