import { spawnSync } from 'node:child_process';
import { reply } from 'stashbridge';
import { describe, expect, test } from 'vitest';
import { amqpUrl, pair } from '../../support/fixtures.js';
import { available, run } from '../../support/processes.js';

const python = ['/usr/bin/python3', 'python3'].find((name) => spawnSync(name, ['-c', 'import amqp']).status === 0);

describe.skipIf(!available(python, 'Python with py-amqp', 'python3-amqp') || !amqpUrl)('py-amqp', () => {
  test('it reads statuses and integer headers, in small and large replies and at any depth', async () => {
    const flat = { a: 0, b: -1, c: 127, d: 128, e: -129, f: 32_767, g: -(2 ** 31), h: 2 ** 31, i: 2 ** 53 - 1 };
    const nested = { list: [300, [-5, { flat }]], half: 1.5, yes: true };
    const cases = [
      [404, {}, 1],
      [201, flat, 1],
      [201, flat, 10_000],
      [404, nested, 1],
    ];
    const { queue } = await pair(amqpUrl, (index) => {
      const [status, headers, size] = cases[index];
      return reply('x'.repeat(size), { status, headers });
    });
    const args = ['test/support/peers/py_amqp_caller.py', new URL(amqpUrl).host, queue, ...Object.keys(cases)];
    const { stdout, stderr } = await run(python, args);
    expect(stderr).toBe('');
    expect(
      stdout
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line)),
    ).toEqual(cases.map(([status, headers]) => ({ ...headers, 'x-sb-reply-status': status })));
  });
});
