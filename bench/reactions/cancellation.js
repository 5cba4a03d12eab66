// How fast a cancellation reaches its handler.
import { createBridge, createWorker } from 'stashbridge';
import { percentile } from '../statistics.js';

export default async function measure(url, report) {
  let onStart;
  const worker = createWorker({ url });
  worker.handle('patient', (_body, { signal }) => new Promise((resolve) => onStart({ signal, resolve })));
  await worker.start();
  const bridge = createBridge({ url });

  const delays = [];
  for (let round = 0; round < 200; round++) {
    const controller = new AbortController();
    bridge.call('patient', {}, { signal: controller.signal }).catch(() => {});
    const { signal, resolve } = await new Promise((started) => {
      onStart = started;
    });
    const abortedAt = performance.now();
    controller.abort();
    await new Promise((aborted) => signal.addEventListener('abort', aborted));
    delays.push(performance.now() - abortedAt);
    resolve();
  }
  report(
    `abort to ctx.signal: median ${percentile(delays, 50).toFixed(1)} ms, worst ${Math.max(...delays).toFixed(1)} ms`,
  );
  await Promise.all([bridge.close(), worker.close()]);
}
