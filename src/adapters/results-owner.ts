import { shared } from '../base/copies.js';
import type { BridgeCore } from '../bridge/core.js';
import type { RouteOptions } from '../http/options.js';

type Adapter = 'express' | 'fastify' | 'fetch';

const owners = shared('results owners', new WeakMap<BridgeCore, Adapter>());

export function setResultsOwner(core: BridgeCore, adapter: Adapter): void {
  owners.set(core, adapter);
}

/** A poll runs its route's `subject`, `respond` and error handling, which understand only their own framework's request. */
export function checkResultsOwner(core: BridgeCore, adapter: Adapter, options: RouteOptions): void {
  if (!options.async && !options.idempotency) return;
  const owner = owners.get(core);
  const needs = `rpc: option "${options.async ? 'async' : 'idempotency'}" needs results(bridge) from stashbridge/${adapter}`;
  if (owner && owner !== adapter) {
    throw new TypeError(
      `${needs}, but this bridge has it from stashbridge/${owner}; give each framework its own bridge`,
    );
  }
  // `longRouteOf` has the advice for Express.
  if (!owner && adapter !== 'express') throw new TypeError(`${needs} to be called before it`);
}
