// Our defaults: confirms, acks, the named reply queue, a deadline, the breaker and metrics.
import { createBridge, createWorker } from 'stashbridge';
import { rpc } from 'stashbridge/express';
import { echo } from '../echo.js';

export function serve({ url, queue, prefetch, pack, work, queueArguments }) {
  return createWorker({ url }).handle(queue, echo(work), { concurrency: prefetch, pack, queueArguments }).start();
}

export async function connect({ url, queue }) {
  const bridge = createBridge({ url });
  await bridge.ready();
  return { call: (body) => bridge.call(queue, body), route: rpc(bridge, queue) };
}
