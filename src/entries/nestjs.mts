export type * from '../nestjs.js';
export {
  BRIDGE,
  getBridgeToken,
  getWorkerToken,
  Handle,
  InjectBridge,
  InjectWorker,
  problem,
  StashbridgeModule,
  WORKER,
} from '../nestjs.js';
