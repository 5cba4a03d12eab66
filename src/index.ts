/// <reference lib="esnext.disposable" preserve="true" />
/// <reference types="node" preserve="true" />

export type { Logger } from './base/log.js';
export type { BreakerOptions, CallOptions } from './bridge/options.js';
export type { Gathered, GatherOptions } from './bridge/replies/gather.js';
export type { Reply } from './bridge/replies/one-reply.js';
export type { SendOptions } from './bridge/replies/one-way.js';
export type { BridgeEvents, BridgeHealth, BridgeStats } from './bridge/types.js';
export {
  type Bridge,
  type BridgeOptions,
  createBridge,
  createWorker,
  type Worker,
  type WorkerOptions,
} from './create.js';
export { createStash, type Stash, type StashCallback, type StashOptions } from './stash/stash.js';
export type { Credentials } from './transport/login/credentials.js';
export { type Contract, defineContract } from './wire/contract.js';
export type { DiscoveredHandler, DiscoveredWorker } from './wire/discovery.js';
export {
  BridgeError,
  type Delivered,
  type ErrorCode,
  type FieldIssue,
  type RemoteFailure,
  ReplyError,
} from './wire/errors.js';
export type { HttpInfo } from './wire/message.js';
export type { Target } from './wire/target.js';
export type { Handler } from './worker/answer.js';
export type { Context } from './worker/context.js';
export type { BatchHandler, BatchOptions } from './worker/middleware/batch.js';
export type { Middleware } from './worker/middleware/pipeline.js';
export type { HandlerOptions } from './worker/options.js';
export { type ReplyOptions, reply } from './worker/reply.js';
export type { WorkerEvents, WorkerHealth, WorkerStats } from './worker/types.js';
