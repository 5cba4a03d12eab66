export type * from '../fastify.js';
export { createMemoryStore, health, metrics, problem, results, rpc } from '../fastify.js';
