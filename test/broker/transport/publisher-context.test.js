import { AsyncLocalStorage } from 'node:async_hooks';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { connectAmqp } from '../../../src/transport/amqp/connection.js';
import { connectMemory } from '../../../src/transport/memory/connection.js';
import { gate, onBothTransports, pair, unique } from '../../support/fixtures.js';

const user = new AsyncLocalStorage();
afterAll(() => user.disable());

onBothTransports("a publisher's async context", (url) => {
  test('does not reach the handler, and is still there after the call', async () => {
    const { bridge, queue } = await pair(url, () => user.getStore() ?? 'nobody');
    const call = (name) => user.run(name, async () => [await bridge.call(queue), user.getStore()]);
    expect(await Promise.all([call('ann'), call('bob')])).toEqual([
      ['nobody', 'ann'],
      ['nobody', 'bob'],
    ]);
  });

  test("does not reach a delivery, a confirm or a channel's end", async () => {
    const controller = new AbortController();
    const options = { name: 'test', heartbeat: 5, signal: controller.signal, onClose() {}, onBlocked() {} };
    const connection = await (url.startsWith('memory') ? connectMemory : connectAmqp)(new URL(url), options);
    onTestFinished(() => controller.abort());
    const [delivered, confirmed, closed] = [gate(), gate(), gate()];
    const report = (seen) => () => seen.open(user.getStore() ?? 'nobody');
    const channel = await connection.openChannel({ confirms: true, onClose: report(closed) });
    const queue = unique();
    await channel.declareQueue(queue, { exclusive: true });
    await channel.consume(queue, { noAck: true }, report(delivered));
    const message = { body: Buffer.from('a'), correlationId: 'a' };
    user.run('ann', () => channel.publish('', queue, message, report(confirmed)));
    expect(await Promise.all([delivered, confirmed])).toEqual(['nobody', 'nobody']);
    user.run('ann', () => channel.publish(unique('missing'), '', message));
    expect(await closed).toBe('nobody');
  });
});
