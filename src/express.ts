export { health, metrics, problem, type RpcOptions, results, rpc } from './adapters/express.js';
export type { ResultsOptions } from './http/long/results.js';
export type { ResultStore } from './results/store.js';
export { createMemoryStore, type MemoryStoreOptions } from './results/stores/memory.js';
