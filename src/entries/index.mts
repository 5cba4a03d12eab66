// The library is CommonJS. The files in this folder re-export it as ESM, so `import` and `require` load the same copy.
// The names are listed because `export *` would also export `__esModule`.
export type * from '../index.js';
export { BridgeError, createBridge, createStash, createWorker, defineContract, ReplyError, reply } from '../index.js';
