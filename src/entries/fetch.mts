export type * from '../fetch.js';
export { createMemoryStore, health, metrics, problem, results, rpc } from '../fetch.js';
