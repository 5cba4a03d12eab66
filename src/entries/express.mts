export type * from '../express.js';
export { createMemoryStore, health, metrics, results, rpc } from '../express.js';
