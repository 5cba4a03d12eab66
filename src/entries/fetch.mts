export type * from '../fetch.js';
export { createMemoryStore, health, metrics, results, rpc } from '../fetch.js';
