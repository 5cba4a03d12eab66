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
