import { NodeRequest } from '../../adapters/node.js';
import { onAbort } from '../../base/abort.js';
import type { Params } from '../../http/request/request.js';
import type { Identity } from './auth.js';

const NONE = Object.freeze({});

/** A request, and what the gateway's steps have found out about it. */
export class GatewayRequest extends NodeRequest {
  /** The router sets `route`, `params` and `query`. */
  route: string | undefined;
  params: Params = NONE;
  query: object = NONE;
  parsedBody: unknown;
  /** The address of the connection, or the one that a trusted proxy reports. */
  ip: string | undefined;
  viaTrustedProxy = false;
  /** The identity in the request's bearer token, once the token has been verified. */
  identity: Identity | undefined;
  /** What went wrong, for the request's log line. */
  failure: string | undefined;
  timeoutReason: string | undefined;
  /** Aborts when the gateway stops taking requests. The abort reason is a boolean: whether `shutdown.grace` is set. */
  draining: AbortSignal | undefined;

  onShutdown(listener: (isGraceSet: boolean) => void): void {
    const { draining } = this;
    if (draining?.aborted) listener(draining.reason);
    else if (draining && !this.clientLeft) this.onClose(onAbort(draining, () => listener(draining.reason)));
  }
}
