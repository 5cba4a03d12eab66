export { Handle } from './adapters/nestjs/handle.js';
export {
  BRIDGE,
  getBridgeToken,
  getWorkerToken,
  InjectBridge,
  InjectWorker,
  StashbridgeModule,
  WORKER,
} from './adapters/nestjs/module.js';
export type {
  StashbridgeAsyncOptions,
  StashbridgeOptions,
  StashbridgeOptionsFactory,
} from './adapters/nestjs/options.js';
export { problem } from './adapters/nestjs/problem-filter.js';
