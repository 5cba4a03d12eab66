// The library is CommonJS. `import` reaches it through the files in this folder, so a process has one copy of it.
// The names are listed because `export *` would also export `__esModule`.
export type * from '../index.js';
export { BridgeError, createBridge, createStash, createWorker, defineContract, ReplyError, reply } from '../index.js';
