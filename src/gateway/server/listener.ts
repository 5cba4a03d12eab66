import { once } from 'node:events';
import { createServer, type RequestListener, type Server } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import type { AddressInfo, Socket } from 'node:net';
import type { Logger } from 'pino';
import { v4 as uuid } from 'uuid';
import { wasDropped } from '../../adapters/pipelining.js';
import { within } from '../../base/time.js';
import { pathOf } from '../../http/request/request.js';
import type { CountRequest } from '../../telemetry/http-metrics.js';
import type { Config } from '../config/load.js';
import type { Address } from '../config/values.js';
import { plainAddress } from './clients/address.js';
import { GatewayRequest } from './request.js';
import { answer, type Step } from './steps.js';

export const DEFAULT_REQUEST_TIMEOUT = 30_000;
/** A client's own request id is kept only if it is harmless in a log and in a header. */
const REQUEST_ID = /^[\w.:=+/-]{1,128}$/;

export interface ListenerOptions extends Pick<Config, 'clients' | 'https'> {
  log: Logger;
  /** Requests for these paths are logged at the debug level. */
  quietPaths: string[];
  count?: CountRequest;
}

interface Connection {
  ip: string | undefined;
  /** The number of requests on this connection whose responses are not finished. */
  owed: number;
}

/** An HTTP server that gives each request an id and a log line, drops slow clients, and can wait until it is idle. */
export class Listener {
  readonly #server: Server;
  readonly #scheme: string;
  readonly #connections = new WeakMap<Socket, Connection>();
  /** An HTTPS server's TCP sockets, tracked because `closeAllConnections` misses those still in the TLS handshake. */
  readonly #sockets = new Set<Socket>();
  #active = 0;
  #onIdle: (() => void) | undefined;

  constructor(serve: Step, { clients, https, log, quietPaths, count }: ListenerOptions) {
    const requestTimeout = Math.ceil(
      clients?.requestTimeout ?? Math.max(DEFAULT_REQUEST_TIMEOUT, clients?.headersTimeout ?? 0),
    );
    const headersTimeout = Math.min(Math.ceil(clients?.headersTimeout ?? 10_000), requestTimeout);
    const options = {
      headersTimeout,
      requestTimeout,
      // Longer than the idle timeout of common load balancers, so that the load balancer closes a connection first.
      keepAliveTimeout: Math.ceil(clients?.keepAliveTimeout ?? 75_000),
      connectionsCheckingInterval: Math.min(1000, headersTimeout),
    };
    const onRequest: RequestListener = (req, res) => {
      const startedAt = performance.now();
      const request = new GatewayRequest(req, res, req.url ?? '');
      const given = request.headers['x-request-id'];
      const requestId = typeof given === 'string' && REQUEST_ID.test(given) ? given : uuid();
      // The query is left out of the log: it may hold a token.
      const path = pathOf(request.url);
      const connection = this.#connections.get(req.socket) as Connection;
      request.ip = connection.ip;
      request.headers['x-request-id'] = requestId;
      res.setHeader('x-request-id', requestId);
      connection.owed++;
      this.#active++;
      res.once('close', () => {
        const status = res.headersSent && !wasDropped(res) ? res.statusCode : 499;
        const ms = Math.round((performance.now() - startedAt) * 10) / 10;
        const level = quietPaths.includes(path) ? 'debug' : status >= 500 ? 'warn' : 'info';
        const { method, ip, identity, failure, timeoutReason: reason } = request;
        log[level](
          { requestId, method, path, status, ms, ip, subject: identity?.subject, error: failure, reason },
          'request',
        );
        count?.(request.route, method, status);
        connection.owed--;
        if (--this.#active === 0) this.#onIdle?.();
      });
      void answer(serve, request);
    };
    this.#scheme = https ? 'https' : 'http';
    this.#server = https
      ? createSecureServer({ ...options, ...https, handshakeTimeout: headersTimeout }, onRequest)
      : createServer(options, onRequest);
    this.#server.prependListener(https ? 'secureConnection' : 'connection', (socket: Socket) =>
      this.#connections.set(socket, { ip: plainAddress(socket.remoteAddress), owed: 0 }),
    );
    if (https) {
      this.#server.on('connection', (socket) =>
        this.#sockets.add(socket.once('close', () => this.#sockets.delete(socket))),
      );
    }
    // An inactive connection is dropped, unless its client has read all that we sent and is waiting for a response.
    this.#server.setTimeout(clients?.readTimeout ?? 30_000, (socket) => {
      if (socket.writableLength > 0 || !this.#connections.get(socket)?.owed) socket.destroy();
    });
  }

  /** Resolves to the base URL. */
  async listen({ host, port }: Address): Promise<string> {
    await once(this.#server.listen(port, host), 'listening');
    const bound = this.#server.address() as AddressInfo;
    return `${this.#scheme}://${bound.family === 'IPv6' ? `[${bound.address}]` : bound.address}:${bound.port}`;
  }

  /** Resolves once every request so far has been answered. */
  idle(): Promise<void> {
    return new Promise((resolve) => {
      this.#onIdle = resolve;
      if (this.#active === 0) resolve();
    });
  }

  async close(): Promise<void> {
    await within(1000, new Promise((resolve) => this.#server.close(resolve)));
    this.#server.closeAllConnections();
    for (const socket of this.#sockets) socket.destroy();
  }
}
