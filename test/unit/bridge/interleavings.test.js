import fc from 'fast-check';
import { createBridge } from 'stashbridge';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { MemoryBus } from '../../../src/transport/memory/bus.js';
import { connectMemory } from '../../../src/transport/memory/connection.js';
import { decodePack, encodePack } from '../../../src/transport/packs/format.js';
import { REPLY, REQUEST } from '../../../src/wire/message.js';

// The bus delivers on real immediates; deadlines, backoff and grace run on a clock that the test moves.
beforeEach(() =>
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'performance', 'Date'] }),
);
afterEach(() => vi.useRealTimers());

const turn = () => new Promise(setImmediate);
const weighted = (weight, kind, fields = {}) => ({
  weight,
  arbitrary: fc.record({ kind: fc.constant(kind), ...fields }),
});
const step = fc.oneof(
  weighted(12, 'call', {
    timeout: fc.constantFrom(10, 100, 5000),
    idempotent: fc.boolean(),
    missing: fc.nat(7).map((n) => n === 0),
  }),
  weighted(10, 'reply', { pick: fc.nat(), copies: fc.constantFrom(1, 1, 2) }),
  weighted(2, 'stray'),
  weighted(3, 'abort', { pick: fc.nat() }),
  weighted(12, 'turn'),
  weighted(6, 'wait', { ms: fc.constantFrom(5, 30, 200) }),
  weighted(3, 'disconnect'),
  weighted(1, 'loseReplyQueue'),
  weighted(1, 'close', { grace: fc.constantFrom(0, 50) }),
);

const packingStep = fc.oneof(
  { weight: 50, arbitrary: step },
  weighted(8, 'burst', { size: fc.integer({ min: 2, max: 6 }), timeout: fc.constantFrom(10, 100, 5000) }),
  weighted(5, 'replyInPack', { pick: fc.nat() }),
  weighted(1, 'refuseNextPack'),
);
const OFFER = { [REPLY.takesPacks]: '4 q' };

let buses = 0;

/** Resolves to how many packs of requests the server took, and how many it refused. */
async function checkInterleavings({ pack }) {
  const packs = { taken: 0, refused: 0 };
  const seenOutcomes = new Set();
  const property = fc.asyncProperty(
    pack ? fc.constant('queue') : fc.constantFrom('queue', 'direct'),
    fc.array(pack ? packingStep : step, { maxLength: 80, size: 'max' }),
    async (replies, steps) => {
      const url = new URL(`memory://model-${buses++}`);
      const bus = MemoryBus.at(url);
      const server = await connectMemory(url, { signal: new AbortController().signal, onClose() {} });
      const [serverConnection] = bus.connections;
      const channel = await server.openChannel();
      const requests = [];
      await channel.declareQueue('q', {});
      let refusing = false;
      await channel.consume('q', { noAck: true }, (delivery) => {
        const { replyTo, correlationId, body } = delivery;
        const answer = (headers) => channel.publish('', replyTo, { correlationId, body: Buffer.from('0'), headers });
        if (String(body) === 'hello') return answer(OFFER);
        const items = decodePack(delivery, REQUEST.pack);
        if (items) packs[refusing ? 'refused' : 'taken']++;
        if (items && refusing) {
          refusing = false;
          return answer({ [REPLY.status]: 400 });
        }
        for (const request of items ?? [delivery]) requests.push({ ...request, at: performance.now() });
      });

      const bridge = createBridge({
        url: url.href,
        replies,
        logger: false,
        maxPending: 12,
        breaker: { resetTimeout: 50 },
      });
      if (pack) await bridge.call('q', 'hello');
      const clockOffset = Date.now() - performance.now();
      const calls = [];
      const endings = [];
      bridge.on('call', ({ correlationId }) => endings.push(correlationId));
      const actions = {
        call({ timeout, idempotent, missing }) {
          const call = {
            n: calls.length,
            idempotent,
            deadline: performance.now() + timeout,
            controller: new AbortController(),
          };
          const end = (outcome) => Object.assign(call, outcome, { endedAt: performance.now() });
          calls.push(call);
          bridge.call(missing ? 'missing' : 'q', call.n, { timeout, idempotent, signal: call.controller.signal }).then(
            (reply) => end({ reply }),
            (error) => end({ error }),
          );
        },
        reply({ pick, copies }) {
          const { replyTo, correlationId, body } = requests[pick % requests.length] ?? {};
          for (let copy = 0; replyTo && copy < copies; copy++) channel.publish('', replyTo, { correlationId, body });
        },
        burst({ size, timeout }) {
          for (let n = 0; n < size; n++) actions.call({ timeout: n % 3 ? timeout : 100, idempotent: n % 2 === 0 });
        },
        replyInPack({ pick }) {
          const { replyTo } = requests[pick % requests.length] ?? {};
          const replies = requests
            .slice(pick % requests.length)
            .filter((request) => request.replyTo === replyTo)
            .slice(0, 4)
            .map(({ correlationId, body }) => ({ correlationId, body }));
          if (replies.length > 1) channel.publish('', replyTo, encodePack(replies, REPLY.pack));
        },
        refuseNextPack() {
          refusing = true;
        },
        stray: () =>
          requests[0] && channel.publish('', requests[0].replyTo, { correlationId: 'x', body: Buffer.from('-1') }),
        abort: ({ pick }) => calls[pick % calls.length]?.controller.abort(),
        turn,
        wait: ({ ms }) => vi.advanceTimersByTimeAsync(ms),
        disconnect: () => [...bus.connections].map((drop) => drop !== serverConnection && drop()),
        loseReplyQueue: () => replies === 'queue' && requests.length > 0 && bus.deleteQueue(requests.at(-1).replyTo),
        close: ({ grace }) => void bridge.close({ grace }),
      };
      for (const each of steps) await actions[each.kind](each);
      await vi.advanceTimersByTimeAsync(6000);
      await turn();
      await bridge.close();
      await server.close();

      expect(new Set(endings).size).toBe(calls.length);
      expect(endings).toHaveLength(calls.length);
      for (const { n, idempotent, deadline, endedAt, reply, error } of calls) {
        const copies = requests.filter(({ body }) => String(body) === String(n));
        expect(endedAt).toBeLessThanOrEqual(Math.ceil(deadline));
        if (!error) expect(reply).toBe(n);
        if (error?.code === 'TIMEOUT') expect(endedAt).toBeGreaterThanOrEqual(deadline);
        expect(copies.length).toBeLessThanOrEqual(error?.delivered === 'no' ? 0 : idempotent ? 6 : 1);
        for (const { at, headers } of copies) {
          // A pack leaves at the end of its turn and has its longest expiration, so a request can arrive late. It then
          // has to carry the deadline by which a worker drops it.
          if (pack) expect(headers[REQUEST.deadline]).toBeLessThanOrEqual(Math.ceil(deadline + clockOffset));
          else expect(at).toBeLessThanOrEqual(Math.ceil(deadline));
        }
        seenOutcomes.add(error?.code ?? 'ok');
      }
      expect(bridge.stats()).toMatchObject({ pending: 0, unsentBytes: 0 });
      await vi.advanceTimersByTimeAsync(100);
      expect(vi.getTimerCount()).toBe(0);
    },
  );
  await fc.assert(property, { seed: 4, numRuns: 300 });
  expect([...seenOutcomes]).toEqual(
    expect.arrayContaining(['ok', 'TIMEOUT', 'ABORTED', 'CLOSED', 'NO_ROUTE', 'UNAVAILABLE', 'OVERLOADED']),
  );
  return packs;
}

test('however replies, duplicates, timeouts, aborts, disconnects and close interleave, the invariant holds', async () => {
  expect(await checkInterleavings({ pack: false })).toEqual({ taken: 0, refused: 0 });
});

test('the invariant also holds when requests and replies travel in packs, and some packs are refused', async () => {
  const { taken, refused } = await checkInterleavings({ pack: true });
  expect(taken).toBeGreaterThan(100);
  expect(refused).toBeGreaterThan(5);
});
