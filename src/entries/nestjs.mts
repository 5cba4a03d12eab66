export type * from '../nestjs.js';
export { BRIDGE, Handle, InjectBridge, StashbridgeModule } from '../nestjs.js';
