import { AsyncLocalStorage } from 'node:async_hooks';
import { createStash } from 'stashbridge';
import stashback from 'stashbridge/stashback';
import { afterAll, expect, test } from 'vitest';
import { bridgeOn, collect, failure, never, onBothTransports, pair, unique, workerOn } from '../../support/fixtures.js';

const als = new AsyncLocalStorage();
afterAll(() => als.disable());
const users = ['ann', 'bob', 'cy', 'dee'];
const current = () => als.getStore() ?? 'nobody';
const asEach = (call) => Promise.all(users.map((user) => als.run(`caller ${user}`, call, user)));
const signIn = (user, _ctx, next) => als.run(user, next);

onBothTransports('the async context', (url) => {
  test.each([{}, { concurrency: 1 }, { rateLimit: { limit: 1, interval: 20 } }])(
    'that middleware sets up reaches a handler and a generator with %j',
    async (handle) => {
      async function* items() {
        yield current();
        yield current();
      }
      const { bridge, worker, queue } = await pair(url, current, { handle });
      const streamed = await pair(url, items, { handle });
      for (const each of [worker, streamed.worker]) each.use(signIn);
      expect(await asEach((user) => bridge.call(queue, user))).toEqual(users);
      expect(await asEach((user) => collect(bridge.stream(streamed.queue, user)))).toEqual(users.map((u) => [u, u]));
    },
  );

  test("of a request starts as the worker's, whatever callers and earlier requests have set", async () => {
    const queue = unique();
    const worker = workerOn(url).handle(queue, (user) => {
      const found = current();
      als.enterWith(user);
      return found;
    });
    await als.run('app', () => worker.start());
    const bridge = bridgeOn(url);
    expect(await asEach((user) => bridge.call(queue, user))).toEqual(Array(4).fill('app'));
  });

  test('of a batch belongs to none of its requests', async () => {
    const queue = unique();
    const worker = workerOn(url).handleBatch(queue, (bodies) => bodies.map(current), { size: 3, wait: 50 });
    await worker.use(signIn).start();
    const bridge = bridgeOn(url);
    expect(await asEach((user) => bridge.call(queue, user))).toEqual(Array(4).fill('nobody'));
  });

  test("of onProgress is its caller's, and that of an abort listener its handler's", async () => {
    const aborts = [];
    const { bridge, worker, queue } = await pair(url, (user, ctx) => {
      ctx.signal.addEventListener('abort', () => aborts.push([user, current()]));
      return never(ctx.progress(1));
    });
    worker.use(signIn);
    const reasons = await asEach(async (user) => {
      const controller = new AbortController();
      const options = { signal: controller.signal, onProgress: () => controller.abort(current()) };
      return (await failure(bridge.call(queue, user, options))).cause;
    });
    expect(reasons).toEqual(users.map((user) => `caller ${user}`));
    await expect.poll(() => aborts.toSorted()).toEqual(users.map((user) => [user, user]));
  });
});

test("a callback never expires in another callback's context", async () => {
  const [stash, vault] = [createStash({ timeout: 5 }), stashback({ timeout: 5 })];
  const expiries = (put) => asEach((user) => new Promise((resolve) => put(user, () => resolve(current()))));
  expect(await expiries(stash.stash)).toEqual(Array(4).fill('nobody'));
  expect(await expiries((key, callback) => vault.stash(key, callback, () => {}))).toEqual(
    users.map((user) => `caller ${user}`),
  );
});
