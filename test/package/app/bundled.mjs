import { createBridge, createWorker } from 'stashbridge';
import { rpc } from 'stashbridge/express';
import { createRedisStore } from 'stashbridge/redis';
import stashback from 'stashbridge/stashback';

async function main() {
  const worker = createWorker({ url: 'memory://' }).handle('greet', (name) => `Hello, ${name}`);
  const bridge = createBridge({ url: 'memory://' });
  await worker.start();
  console.log(await bridge.call('greet', 'Ada'), typeof rpc, typeof createRedisStore, typeof stashback);
  await Promise.all([bridge.close(), worker.close()]);
}

main();
