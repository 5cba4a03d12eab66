import { shared } from '../base/copies.js';
import { Emitter } from '../base/events.js';
import { toLogger } from '../base/log.js';
import { checkOptions, delay, interval } from '../base/options.js';
import { DEFAULT_GRACE } from '../base/time.js';
import { VERSION } from '../base/version.js';
import type { DiscoveredWorker } from '../wire/discovery.js';
import { BridgeError, type ErrorCode } from '../wire/errors.js';
import type { Unchecked } from '../wire/message.js';
import { BridgeCore } from './core.js';
import { discoverWorkers } from './discovery/discovery.js';
import type { CallerOptions, CallOptions } from './options.js';
import { Gather, type Gathered, type GatherOptions } from './replies/gather.js';
import { asBody, asReply, OneReply, type Reply } from './replies/one-reply.js';
import { OneWay, type SendOptions } from './replies/one-way.js';
import { Stream } from './replies/stream.js';
import type { BridgeEvents, BridgeHealth, BridgeStats, Caller } from './types.js';

const cores = shared('bridges', new WeakMap<object, BridgeCore>());

/** The public methods of the calling side. Each kind of call has a `ReplyHandler` class, which dispatches the call. */
export class Bridge extends Emitter<BridgeEvents> implements Caller {
  readonly #core: BridgeCore;
  #lateReplies = 0;
  #closed: Promise<void> | undefined;

  /** Gives `http/`, `results/` and `telemetry/` a bridge's internals. `owner` names the caller in the TypeError. */
  static coreOf(owner: string, bridge: unknown): BridgeCore {
    const core = cores.get(bridge as object);
    if (core) return core;
    throw new TypeError(`${owner}: the first argument must be a bridge from createBridge() of stashbridge ${VERSION}`);
  }

  constructor(options: CallerOptions) {
    super(toLogger(options.logger));
    const core = new BridgeCore(options, this.logger);
    this.#core = core;
    cores.set(this, core);
    core.dispatcher.on('end', ({ call, error }) =>
      this.emit('call', {
        target: call.route.label,
        correlationId: call.id,
        outcome: error ? (error.code.toLowerCase() as Lowercase<ErrorCode>) : 'ok',
        duration: performance.now() - call.startedAt,
        error,
      }),
    );
    core
      .on('breaker', (event) => this.emit('breaker', event))
      .on('lateReply', (event) => {
        this.#lateReplies++;
        this.emit('lateReply', event);
      });
    core.link.forwardTo(this);
    void core.link.start();
  }

  call(target: unknown, body?: unknown, options?: CallOptions): Promise<Unchecked> {
    return new OneReply(this.#core, asBody).send(target, body, options);
  }

  request(target: unknown, body?: unknown, options?: CallOptions): Promise<Reply<Unchecked>> {
    return new OneReply(this.#core, asReply).send(target, body, options);
  }

  send(target: unknown, body?: unknown, options?: SendOptions): Promise<void> {
    return new OneWay(this.#core).send(target, body, options);
  }

  stream(target: unknown, body?: unknown, options?: CallOptions): AsyncGenerator<Unchecked, void> {
    return new Stream(this.#core).items(target, body, options);
  }

  gather(target: unknown, body?: unknown, options?: GatherOptions): Promise<Gathered<Unchecked>[]> {
    return new Gather(this.#core).send(target, body, options);
  }

  async discover(options: { timeout?: number } = {}): Promise<DiscoveredWorker[]> {
    checkOptions('discover', options, { timeout: interval });
    return discoverWorkers(this.#core, options.timeout ?? 1000);
  }

  ready(options: { timeout?: number } = {}): Promise<void> {
    const { outbox } = this.#core;
    return new Promise((resolve, reject) => {
      checkOptions('ready', options, { timeout: delay });
      const end = (code?: ErrorCode, reason?: string): void => {
        clearTimeout(timer);
        outbox.off('change', check);
        if (code) reject(new BridgeError(code, `The bridge is not ready: ${reason}`, { cause: outbox.refusal }));
        else resolve();
      };
      const check = (): void => {
        if (this.#core.closing) end('CLOSED', 'it is closed');
        else if (outbox.refusal) end('UNAVAILABLE', outbox.refusal.message);
        else if (!outbox.problem) end();
      };
      const timer =
        options.timeout == null ? undefined : setTimeout(() => end('UNAVAILABLE', outbox.problem), options.timeout);
      outbox.on('change', check);
      check();
    });
  }

  health(): BridgeHealth {
    const { closing, outbox, dispatcher, settings, link, breakers } = this.#core;
    const full = dispatcher.pending >= settings.maxPending ? 'maxPending calls are waiting for replies' : undefined;
    const reason = closing ? 'the bridge is closed' : (outbox.problem ?? full);
    return {
      ready: reason === undefined,
      ...(reason && { reason }),
      connected: link.connection !== undefined,
      breakers: Object.fromEntries((breakers?.states() ?? []).filter(([, state]) => state !== 'closed')),
    };
  }

  stats(): BridgeStats {
    const { dispatcher, outbox, link } = this.#core;
    return {
      pending: dispatcher.pending,
      unsentBytes: outbox.bytes,
      lateReplies: this.#lateReplies,
      reconnects: link.reconnects,
    };
  }

  async close(options: { grace?: number } = {}): Promise<void> {
    checkOptions('close', options, { grace: delay });
    this.#closed ??= this.#core.close(options.grace ?? DEFAULT_GRACE);
    return this.#closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
