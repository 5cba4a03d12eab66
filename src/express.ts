export { type ResultsOptions, results } from './http/long/results.js';
export type { RpcOptions } from './http/options.js';
export { health, metrics } from './http/probes.js';
export { rpc } from './http/rpc.js';
export type { ResultStore } from './results/store.js';
export { createMemoryStore, type MemoryStoreOptions } from './results/stores/memory.js';
