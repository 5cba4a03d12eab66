import { describe, expect, test } from 'vitest';
import { run } from '../support/processes.js';

describe.each(['typescript', 'typescript5'])('%s', (compiler) => {
  function compile(...files) {
    const flags = '--noEmit --strict --skipLibCheck --module nodenext --target es2022'.split(' ');
    if (compiler === 'typescript') flags.push('--ignoreConfig');
    const paths = files.map((file) => `test/package/${file}`);
    return run(process.execPath, [`node_modules/${compiler}/bin/tsc`, ...flags, ...paths]);
  }

  test('infers the types of contracts, and refuses a wrong argument', async () => {
    expect(await compile('types.ts', 'handler-types.ts')).toEqual({ code: 0, stdout: '', stderr: '' });
  });

  test("names the wrong value in a handler's reply", async () => {
    const { stdout } = await compile('wrong-handlers.ts');
    const errors = stdout.trim().split(/\n(?! )/);
    expect(errors).toEqual(Array(6).fill(expect.stringContaining(`Type '"lost"' is not assignable`)));
    expect(stdout).not.toContain('No overload');
  });

  test('accepts the Registry of either Prometheus client', async () => {
    expect(await compile('registry-types.ts')).toEqual({ code: 0, stdout: '', stderr: '' });
  });
});
