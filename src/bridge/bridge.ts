import { Emitter } from '../base/events.js';
import { toLogger } from '../base/log.js';
import { checkOptions, delay } from '../base/options.js';
import { within } from '../base/time.js';
import { Link } from '../transport/link.js';
import { BridgeError, type ErrorCode, Failure } from '../wire/errors.js';
import type { Unchecked } from '../wire/message.js';
import { Calls } from './dispatcher.js';
import { type CallerOptions, type CallOptions, settingsFrom } from './options.js';
import { Gather, type Gathered, type GatherOptions } from './replies/gather.js';
import { asBody, asReply, OneReply, type Reply } from './replies/one-reply.js';
import { Stream } from './replies/stream.js';
import type { BridgeEvents, BridgeHealth, BridgeStats, Caller } from './types.js';

/** The public face of the calling side. The work is done in `Calls`. */
export class Bridge extends Emitter<BridgeEvents> implements Caller {
  readonly #calls: Calls;
  #lateReplies = 0;
  #closed: Promise<void> | undefined;

  /** For the layers above, which make calls of their own kinds. */
  static callsOf(owner: string, bridge: unknown): Calls {
    if (bridge instanceof Bridge) return bridge.#calls;
    throw new TypeError(`${owner}: the first argument must be a bridge from createBridge()`);
  }

  constructor(options: CallerOptions) {
    super(toLogger(options.logger));
    const link = new Link(options, this.logger);
    this.#calls = new Calls(link, settingsFrom(options))
      .on('end', ({ call, error }) =>
        this.emit('call', {
          target: call.route.label,
          correlationId: call.id,
          outcome: error ? (error.code.toLowerCase() as Lowercase<ErrorCode>) : 'ok',
          duration: performance.now() - call.startedAt,
          error,
        }),
      )
      .on('breaker', (event) => this.emit('breaker', event))
      .on('lateReply', (event) => {
        this.#lateReplies++;
        this.emit('lateReply', event);
      });
    link.forwardTo(this);
    void link.start();
  }

  call(target: unknown, body?: unknown, options?: CallOptions): Promise<Unchecked> {
    return new OneReply(this.#calls, asBody).send(target, body, options);
  }

  request(target: unknown, body?: unknown, options?: CallOptions): Promise<Reply<Unchecked>> {
    return new OneReply(this.#calls, asReply).send(target, body, options);
  }

  stream(target: unknown, body?: unknown, options?: CallOptions): AsyncGenerator<Unchecked, void> {
    return new Stream(this.#calls).items(target, body, options);
  }

  gather(target: unknown, body?: unknown, options?: GatherOptions): Promise<Gathered<Unchecked>[]> {
    return new Gather(this.#calls).send(target, body, options);
  }

  ready(options: { timeout?: number } = {}): Promise<void> {
    const { outbox } = this.#calls;
    return new Promise((resolve, reject) => {
      checkOptions('ready', options, { timeout: delay });
      const end = (code?: ErrorCode, reason?: string): void => {
        clearTimeout(timer);
        outbox.off('change', check);
        if (code) reject(new BridgeError(code, `The bridge is not ready: ${reason}`, { cause: outbox.refusal }));
        else resolve();
      };
      const check = (): void => {
        if (this.#calls.closing) end('CLOSED', 'it is closed');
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
    const { closing, outbox, pending, settings, link, targets } = this.#calls;
    const full = pending.size >= settings.maxPending ? 'maxPending calls are waiting for replies' : undefined;
    const reason = closing ? 'the bridge is closed' : (outbox.problem ?? full);
    const breakers = targets.breakers().map(([label, { state }]) => [label, state] as const);
    return {
      ready: reason === undefined,
      ...(reason && { reason }),
      connected: link.connection !== undefined,
      breakers: Object.fromEntries(breakers.filter(([, state]) => state !== 'closed')),
    };
  }

  stats(): BridgeStats {
    const { pending, outbox, link } = this.#calls;
    return {
      pending: pending.size,
      unsentBytes: outbox.bytes,
      lateReplies: this.#lateReplies,
      reconnects: link.reconnects,
    };
  }

  async close(options: { grace?: number } = {}): Promise<void> {
    checkOptions('close', options, { grace: delay });
    this.#closed ??= this.#shutDown(options.grace ?? 10_000);
    return this.#closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #shutDown(grace: number): Promise<void> {
    const calls = this.#calls;
    calls.closing = true;
    calls.emit('closing', undefined);
    calls.outbox.changed();
    if (calls.pending.size > 0) await within(grace, new Promise((resolve) => calls.once('idle', resolve)));
    for (const call of calls.pending.values()) {
      call.settle(new Failure('CLOSED', `the bridge closed, and no reply came within its grace of ${grace} ms`));
    }
    for (const [, breaker] of calls.targets.breakers()) breaker.shutdown();
    await calls.link.close(Promise.allSettled(calls.lastWords.map((say) => say())));
    calls.emit('closed', undefined);
  }
}
