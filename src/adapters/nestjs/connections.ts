import { Logger as NestLogger, type OnApplicationShutdown } from '@nestjs/common';
import { Registry } from 'prom-client';
import type { Logger } from '../../base/log.js';
import { anything, checkOptions, delay, flag, pickOptions, text } from '../../base/options.js';
import { callerRules } from '../../bridge/options.js';
import { type Bridge, type BridgeOptions, createBridge, unmeasuredWorker, type Worker } from '../../create.js';
import { headerNames } from '../../http/allowed-headers.js';
import { measureWorker } from '../../telemetry/worker-metrics.js';
import { type ConnectionOptions, connectionRules } from '../../transport/settings.js';
import { Worker as PlainWorker } from '../../worker/worker.js';
import type { StashbridgeOptions } from './options.js';

const moduleRules = {
  ...callerRules,
  registry: anything,
  grace: delay,
  responseHeaders: headerNames,
  connection: text,
  inheritAppConfig: flag,
};

/** The token of a map from each connection's name to its `Connections`. */
export const BY_NAME = Symbol('stashbridge connections');
export type ByName = Map<string | undefined, Connections>;

export function nestLogger(): Logger {
  const logger = new NestLogger('Stashbridge');
  return {
    warn: (_fields, message) => logger.warn(message),
    error(fields, message) {
      const { err } = fields as { err?: unknown };
      logger.error(message, err instanceof Error ? err.stack : err);
    },
  };
}

/** A worker whose metrics start when it first connects, or an app without handlers would report a worker as down. */
function idleWorker(options: ConnectionOptions, registry: Registry): Worker {
  const worker = unmeasuredWorker(options);
  worker.on('connect', ({ reconnect }) => reconnect || measureWorker(worker, registry));
  return Object.assign(worker, { registry });
}

/**
 * Owns the bridge and the worker of one `forRoot`. Both are created on first use, so a test that overrides the bridge's
 * provider opens no connection for the bridge.
 */
export class Connections implements OnApplicationShutdown {
  readonly logger: Logger | false;
  readonly responseHeaders: string[] | undefined;
  readonly inheritAppConfig: boolean | undefined;
  readonly #options: BridgeOptions;
  readonly #grace: number | undefined;
  #bridge: Bridge | undefined;
  #worker: Worker | undefined;

  constructor(options: StashbridgeOptions) {
    checkOptions('StashbridgeModule', options, moduleRules);
    const { grace, responseHeaders, inheritAppConfig, connection: _name, ...bridgeOptions } = options;
    this.logger = options.logger ?? nestLogger();
    this.responseHeaders = responseHeaders;
    this.#options = { ...bridgeOptions, logger: this.logger };
    this.#grace = grace;
    this.inheritAppConfig = inheritAppConfig;
  }

  bridge(): Bridge {
    this.#bridge ??= createBridge(this.#options);
    return this.#bridge;
  }

  worker(): Worker {
    this.#worker ??= idleWorker(
      pickOptions<ConnectionOptions>(this.#options, connectionRules),
      this.#bridge?.registry ?? this.#options.registry ?? new Registry(),
    );
    return this.#worker;
  }

  get hasHandlers(): boolean {
    return !!this.#worker && PlainWorker.coreOf(this.#worker as unknown as PlainWorker).consumers.length > 0;
  }

  async drainWorker(): Promise<void> {
    await this.#worker?.close({ grace: this.#grace });
  }

  async close(): Promise<void> {
    await this.drainWorker();
    await this.#bridge?.close({ grace: this.#grace });
  }

  /** This is the only hook that Nest runs after its HTTP server has finished the requests under way. */
  onApplicationShutdown(): Promise<void> {
    return this.close();
  }
}
