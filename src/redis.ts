export { createRedisStore, type RedisStoreOptions } from './results/stores/redis.js';
