export type * from '../fastify.js';
export { createMemoryStore, health, metrics, results, rpc } from '../fastify.js';
