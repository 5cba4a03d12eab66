export {
  type FetchContext,
  type FetchHandler,
  health,
  metrics,
  problem,
  type RouteContext,
  type RpcOptions,
  results,
  rpc,
} from './adapters/fetch.js';
export type { ResultsOptions } from './http/long/results.js';
export type { ResultStore } from './results/store.js';
export { createMemoryStore, type MemoryStoreOptions } from './results/stores/memory.js';
