export type * from '../redis.js';
export { createRedisStore } from '../redis.js';
