import { spawnSync } from 'node:child_process';
import { describe, expect, onTestFinished, test } from 'vitest';
import { amqpUrl, bridgeOn, collect, pair, unique } from '../../support/fixtures.js';
import { gatewayProcess } from '../../support/gateway.js';
import { available, launch, run } from '../../support/processes.js';

const python = ['/usr/bin/python3', 'python3'].find((name) => spawnSync(name, ['-c', 'import pika']).status === 0);

describe.skipIf(!available(python, 'Python with pika', 'python3-pika') || !amqpUrl)('pika', () => {
  async function startPython(args) {
    const program = launch(python, args, { env: { AMQP_URL: amqpUrl } });
    onTestFinished(() => program.stop());
    await program.printed(/started/);
  }

  test('we call its worker', async () => {
    const queue = unique();
    await startPython(['test/support/peers/pika_peer.py', amqpUrl, queue]);
    const bridge = bridgeOn(amqpUrl);
    expect(await Promise.all([10, '5', 'zoë', 70].map((body) => bridge.call(queue, body)))).toEqual([
      1024,
      32,
      'ZOË',
      '1180591620717411303424',
    ]);
    expect(await collect(bridge.stream(queue, 3, { onProgress() {} }))).toEqual([8]);
  });

  test('it calls our worker, and gets no frames that it did not ask for', async () => {
    const { queue } = await pair(amqpUrl, (body, ctx) => {
      ctx.progress('hidden');
      if (body === 'items')
        return (async function* () {
          yield* [1, 2];
        })();
      return typeof body === 'number' ? body * 2 : `got ${body}`;
    });
    const result = await run(python, ['test/support/peers/pika_peer.py', amqpUrl, queue, '21', 'text', 'items']);
    expect(result).toEqual({ code: 0, stdout: '42\ngot text\n[1,2]\n', stderr: '' });
  });

  test('examples/worker.py answers behind the gateway', async () => {
    await startPython(['examples/worker.py']);
    const { url } = await gatewayProcess('examples/gateway.yaml', { AMQP_URL: amqpUrl, LISTEN: '0', ADMIN: '0' });
    expect(await (await fetch(`${url}/users/7`)).json()).toEqual({ id: '7', name: 'Ada' });
    expect(await (await fetch(`${url}/users/8`)).json()).toMatchObject({ status: 404, code: 'USER_NOT_FOUND' });
  });
});
