import dns from 'node:dns';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { amqpUrl, bridgeOn, onRabbit, proxyTo } from '../../support/fixtures.js';

onRabbit('a host name with several addresses', () => {
  // Only Linux has more than one IPv4 loopback address.
  test.runIf(process.platform === 'linux').each([
    ['hangs up', (socket) => socket.destroy(), false],
    ['stays silent', (socket) => socket.resume().on('error', () => {}), false],
    ['hangs up, and DNS rotates the addresses', (socket) => socket.destroy(), true],
  ])('is reached although the first one accepts and %s', async (_what, accept, rotates) => {
    const { port } = new URL((await proxyTo(amqpUrl)).url);
    const broken = createServer(accept).listen(port, '127.0.0.2');
    await once(broken, 'listening');
    onTestFinished(() => void broken.close());
    const addresses = ['127.0.0.2', '127.0.0.1'].map((address) => ({ address, family: 4 }));
    vi.spyOn(dns, 'lookup').mockImplementation((_name, _options, callback) => {
      process.nextTick(callback, null, [...addresses]);
      if (rotates) addresses.reverse();
    });
    const failures = [];
    const bridge = bridgeOn(`amqp://rabbit.test:${port}`, { connectTimeout: 1000 });
    bridge.on('connectFailed', (event) => failures.push(event));
    await bridge.ready({ timeout: 15_000 });
    expect(failures.length).toBeGreaterThan(0);
  });
});
