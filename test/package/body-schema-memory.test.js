import { expect, test } from 'vitest';
import { run } from '../support/processes.js';

test('errors take little memory, also where Ajv gathers one for every item', async () => {
  const source = `
    import { compileBodySchema } from './dist/gateway/validation/body-schema.js';
    const message = Array(2_000_000).fill(0);
    const item = { type: 'object', properties: { next: { $ref: '#/$defs/item' } } };
    for (const contains of [{ type: 'string' }, { $ref: '#/$defs/item' }]) {
      const { validate } = compileBodySchema({ $defs: { item }, anyOf: [{ contains }, { type: 'null' }] });
      console.log(validate(message).length, validate([...message, contains.type ? '' : {}]).length);
    }`;
  const args = ['--max-old-space-size=100', '--input-type=module', '-e', source];
  expect(await run(process.execPath, args)).toMatchObject({ code: 0, stdout: '50 0\n50 0\n' });
});
