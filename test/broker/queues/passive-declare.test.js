import { Transform } from 'node:stream';
import { expect, test } from 'vitest';
import {
  amqpUrl,
  asUser,
  bridgeOn,
  failure,
  next,
  onRabbit,
  proxyTo,
  rawChannel,
  recordingLogger,
  unique,
  workerOn,
} from '../../support/fixtures.js';

const METHOD_FRAME = 1;
const QUEUE_DECLARE = (50 << 16) | 10;

/** Makes each passive declare an active one, which needs `configure` as a passive one does on RabbitMQ 4.2.6. */
function clearPassiveBit(asked) {
  let rest = Buffer.alloc(0);
  let greeted = false;
  return new Transform({
    transform(chunk, _encoding, done) {
      rest = Buffer.concat([rest, chunk]);
      while (rest.length >= 8) {
        const size = greeted ? 8 + rest.readUInt32BE(3) : 8;
        if (rest.length < size) break;
        const frame = rest.subarray(0, size);
        rest = rest.subarray(size);
        greeted = true;
        if (frame[0] === METHOD_FRAME && frame.readUInt32BE(7) === QUEUE_DECLARE) {
          const flags = 14 + frame[13];
          if (frame[flags] & 1) asked.push(frame.toString('utf8', 14, flags));
          frame[flags] &= ~1;
        }
        this.push(frame);
      }
      done();
    },
  });
}

onRabbit('a broker that checks permissions on a passive declare', () => {
  async function connectAs(user) {
    const [asked, logger] = [[], recordingLogger()];
    const proxy = await proxyTo(asUser(user), { rewrite: () => clearPassiveBit(asked) });
    const bridge = bridgeOn(proxy.url, { logger });
    await bridge.ready();
    return { bridge, proxy, asked, lines: logger.lines };
  }

  async function usersQueue(args) {
    const { queue } = await (await rawChannel()).assertQueue(unique('users'), { arguments: args });
    return queue;
  }

  test("lets requireWorker work with the manual's permissions", async () => {
    const { bridge, lines } = await connectAs('bridge');
    const error = await failure(bridge.call(await usersQueue(), 1, { requireWorker: true }));
    expect(error).toMatchObject({ code: 'NO_WORKERS', delivered: 'no' });
    expect(lines).toEqual([]);
  });

  test('leaves requireWorker without effect for an account that may not ask, which is said once', async () => {
    const { bridge, lines } = await connectAs('narrow');
    const queue = unique('users');
    await workerOn(amqpUrl)
      .handle(queue, (n) => n)
      .start();
    expect(await bridge.call(queue, 1, { requireWorker: true })).toBe(1);
    expect((await failure(bridge.call(unique('users'), 1, { requireWorker: true }))).code).toBe('NO_ROUTE');
    expect(lines).toEqual([{ level: 'warn', queue, message: expect.stringMatching(/requireWorker.*configure/) }]);
  });

  test('still gives OVERLOADED for a full queue, and is asked again only after a reconnect', async () => {
    const { bridge, proxy, asked, lines } = await connectAs('narrow');
    const queue = await usersQueue({ 'x-max-length': 0, 'x-overflow': 'reject-publish' });
    for (const idempotent of [false, true, false]) {
      const error = await failure(bridge.call(queue, 1, { idempotent }));
      expect(error).toMatchObject({ code: 'OVERLOADED', delivered: 'maybe' });
    }
    expect([asked, lines.length]).toEqual([[queue], 1]);
    proxy.cut();
    await next(bridge, 'connect');
    expect((await failure(bridge.call(queue))).code).toBe('OVERLOADED');
    expect(asked).toEqual([queue, queue]);
  });
});
