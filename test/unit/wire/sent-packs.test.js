import { expect, test } from 'vitest';
import { Packing } from '../../../src/bridge/broker/packing.ts';

test('packs whose calls have ended are forgotten, so packing goes on', () => {
  const packing = new Packing({
    maxMessageBytes: () => Infinity,
    pending: () => 0,
    isPending: () => false,
    receive() {},
    resend() {},
  });
  const body = Buffer.alloc(0);
  for (let n = 0; n < 5000; n++) {
    const requests = ['a', 'b'].map((name) => ({ body, correlationId: name + n, expiration: '30000' }));
    packing.toPack(requests, 'queue');
    packing.receive({ body, correlationId: `b${n}`, headers: { 'x-sb-reply-takes-packs': '8 queue' } });
  }
  expect(packing.limitFor('queue')).toBe(8);
});
