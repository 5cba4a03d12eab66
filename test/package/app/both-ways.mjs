import { createRequire } from 'node:module';
import { BridgeError, createWorker } from 'stashbridge';

const require = createRequire(import.meta.url);
const worker = createWorker({ url: 'memory://' }).handle('greet', () => 'Hello');
const bridge = require('stashbridge').createBridge({ url: 'memory://' });
await worker.start();
const reply = await bridge.call('greet');
const oneError = await bridge.call('nobody').catch((error) => error instanceof BridgeError);
const frameworks = Object.keys(require.cache).filter((file) =>
  /node_modules.(express|fastify|hono|@nestjs)/.test(file),
);
console.log(JSON.stringify({ reply, oneError, frameworks }));
await Promise.all([bridge.close(), worker.close()]);
