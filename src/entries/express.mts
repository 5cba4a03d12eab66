export type * from '../express.js';
export { createMemoryStore, health, metrics, problem, results, rpc } from '../express.js';
