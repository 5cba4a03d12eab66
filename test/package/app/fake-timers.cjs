// The same tests run under Jest and under Vitest. `timers` is `jest` or `vi`, and `load` gives the package.
module.exports = ({ describe, test, expect, beforeEach, afterEach, timers, load }, config) =>
  describe(`with fake timers ${JSON.stringify(config ?? {})}`, () => {
    let bridge;
    let worker;
    let stashbridge;
    let buses = 0;
    const never = (_body, { signal }) => new Promise((resolve) => signal.addEventListener('abort', resolve));

    beforeEach(async () => {
      timers.useFakeTimers(config);
      stashbridge = await load();
      const url = `memory://fake-${buses++}`;
      bridge = stashbridge.createBridge({ url });
      worker = stashbridge.createWorker({ url }).handle('echo', (body) => body, { concurrency: 2 });
      await worker.start();
    });

    afterEach(async () => {
      await bridge.close();
      await worker.close();
      timers.useRealTimers();
    });

    test('calls complete while the clock stands still', async () => {
      const bodies = Array.from({ length: 300 }, (_, n) => ({ n }));
      expect(await Promise.all(bodies.map((body) => bridge.call('echo', body)))).toEqual(bodies);
      expect(await bridge.call('echo', Buffer.from('tea'))).toEqual(Buffer.from('tea'));
      await expect(bridge.call('nobody')).rejects.toMatchObject({ code: 'NO_ROUTE' });
    });

    test("a handler's error arrives", async () => {
      await worker.handle('fail', () => Promise.reject(new stashbridge.ReplyError('No', { status: 404 }))).start();
      const error = await bridge.call('fail').catch((error) => error);
      expect(error).toBeInstanceOf(stashbridge.BridgeError);
      expect(error.remote.status).toBe(404);
    });

    test('a long stream arrives whole', async () => {
      const numbers = Array.from({ length: 1500 }, (_, n) => n);
      worker.handle('count', async function* () {
        yield* numbers;
      });
      await worker.start();
      const items = [];
      for await (const item of bridge.stream('count')) items.push(item);
      expect(items).toEqual(numbers);
      expect(await bridge.call('count')).toEqual(numbers);
    });

    test('a sent message is handled', async () => {
      const handled = new Promise((resolve) => worker.handle('note', resolve));
      await worker.start();
      await bridge.send('note', 'hello');
      expect(await handled).toBe('hello');
    });

    test('an abort reaches the handler', async () => {
      const controller = new AbortController();
      const stopped = new Promise((resolve) =>
        worker.handle('wait', (body, ctx) => {
          controller.abort();
          return never(body, ctx).then(resolve);
        }),
      );
      await worker.start();
      await expect(bridge.call('wait', 1, { signal: controller.signal })).rejects.toMatchObject({ code: 'ABORTED' });
      await stopped;
    });

    test.each(['advanceTimersByTime', 'advanceTimersByTimeAsync'])('%s fires a timeout on time', async (advance) => {
      await worker.handle('wait', never).start();
      const failed = bridge.call('wait', 1, { timeout: 60_000 }).catch((error) => error);
      await timers[advance](59_999);
      expect(bridge.stats().pending).toBe(1);
      await timers[advance](1);
      expect((await failed).code).toBe('TIMEOUT');
      expect(await bridge.call('echo', 1)).toBe(1);
    });

    test('a reply comes before its deadline when the clock jumps over both', async () => {
      await worker.handle('slow', () => new Promise((resolve) => setTimeout(resolve, 1000, 'done'))).start();
      const reply = bridge.call('slow', 1, { timeout: 1100 });
      await timers.advanceTimersByTimeAsync(5000);
      expect(await reply).toBe('done');
    });

    test('a call completes after the date has been set', async () => {
      for (const date of ['2001-01-01', '2101-01-01']) {
        timers.setSystemTime(new Date(date));
        expect(await bridge.call('echo', date)).toBe(date);
      }
    });
  });
