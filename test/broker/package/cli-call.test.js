import { ReplyError } from 'stashbridge';
import { expect, test } from 'vitest';
import { amqpUrl, onRabbit, unique, workerOn } from '../../support/fixtures.js';
import { cli } from '../../support/gateway.js';

onRabbit('call', () => {
  test('prints the reply, from an argument or standard input, and exits 1 on a failure', async () => {
    const queue = unique();
    const handler = (body, { headers }) => {
      if (body === 'fail') throw new ReplyError('No', { status: 404, code: 'NOPE' });
      return { body, headers };
    };
    await workerOn(amqpUrl)
      .handle(queue, handler, { bindings: [{ exchange: 'amq.topic', routingKey: queue }] })
      .start();
    const call = (args, input) => cli(['call', queue, ...args, '--url', amqpUrl], { input });
    const printed = (value) => ({ code: 0, stdout: `${JSON.stringify(value)}\n`, stderr: '' });
    expect(await call(['{"id":7}', '-H', 'a: b:c'])).toEqual(printed({ body: { id: 7 }, headers: { a: 'b:c' } }));
    expect(await call(['-e', 'amq.topic'], Buffer.from('\ufeff[1]\r\n', 'utf16le'))).toEqual(
      printed({ body: [1], headers: {} }),
    );
    expect(await call(['fail'])).toEqual({ code: 1, stdout: '', stderr: expect.stringMatching(/REMOTE.*404 NOPE/) });
  });
});
