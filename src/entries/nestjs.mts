export type * from '../nestjs.js';
export { BRIDGE, Handle, InjectBridge, InjectWorker, StashbridgeModule, WORKER } from '../nestjs.js';
