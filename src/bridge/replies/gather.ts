import { createHash } from 'node:crypto';
import { checkOptions, delay, isRecord, limit } from '../../base/options.js';
import type { Delivery } from '../../transport/transport.js';
import type { BridgeError } from '../../wire/errors.js';
import { type Message, REPLY } from '../../wire/message.js';
import { checkReply, decodeReply } from '../../wire/reply.js';
import type { Call, ReplyHandler } from '../call.js';
import type { BridgeCore } from '../core.js';
import type { CallOptions } from '../options.js';

export interface GatherOptions extends Omit<CallOptions, 'fallback'> {
  /** The call ends once it has this many answers. */
  count?: number;
  /** The call ends when this many milliseconds have passed since the last answer. */
  quiet?: number;
}

export type Gathered<Body = unknown> = { body: Body; error?: undefined } | { error: BridgeError; body?: undefined };

const MAX_ANSWERS = 10_000;

/** A call that collects an answer from each queue behind an exchange. */
export class Gather implements ReplyHandler {
  readonly accept = 'gather';
  readonly #answers: Gathered[] = [];
  /** The names of the queues that have answered. A reply that names no queue is recorded as a hash of its body. */
  readonly #seen = new Set<string>();
  #options: GatherOptions = {};
  #quietTimer: NodeJS.Timeout | undefined;
  #end: ((error: BridgeError | undefined) => void) | undefined;

  constructor(private readonly core: BridgeCore) {}

  send(target: unknown, body: unknown, options: GatherOptions | undefined): Promise<Gathered[]> {
    const { count, quiet, ...rest } = options ?? {};
    this.#options = { count, quiet };
    return new Promise((resolve, reject) => {
      this.#end = (error) => (error ? reject(error) : resolve(this.#answers));
      // `options` may be a handler's `ctx`. A spread would lose the getters of a `ctx`, so the original is passed on.
      this.core.dispatcher.dispatch(target, body, !isRecord(options) || 'remaining' in options ? options : rest, this);
    });
  }

  check(call: Call): void {
    const { count, quiet } = this.#options;
    checkOptions('gather', { count, quiet }, { count: limit, quiet: delay });
    if (call.route.dialect) throw new TypeError(`gather does not speak the ${call.route.dialect.name} dialect`);
  }

  receive(reply: Message, call: Call): boolean {
    if (this.#isRepeat(reply)) return false;
    const limits = call.settings;
    try {
      checkReply(reply, limits);
      this.#answers.push({ body: decodeReply(reply, limits) });
    } catch (failure) {
      this.#answers.push({ error: call.toError(failure) });
    }
    const { count, quiet } = this.#options;
    clearTimeout(this.#quietTimer);
    if (quiet != null) this.#quietTimer = setTimeout(() => call.settle(), quiet);
    return this.#answers.length >= Math.min(count ?? Infinity, MAX_ANSWERS);
  }

  nacked(): void {
    // The other queues behind the exchange may still answer.
  }

  /** The answers that have come by the deadline are the result. */
  expired(call: Call): void {
    call.settle();
  }

  /** Even after a success, slower workers may still be running. */
  stopsWorker(_call: Call, error: BridgeError | undefined): boolean {
    return !error?.remote;
  }

  end(error: BridgeError | undefined): void {
    clearTimeout(this.#quietTimer);
    this.#end?.(error);
  }

  /**
   * Detects a duplicate answer. stashbridge workers name their queue in the reply, and each queue counts once. Any
   * other reply is a duplicate if it is a redelivery and the same body has arrived before.
   */
  #isRepeat(reply: Message): boolean {
    const from = reply.headers?.[REPLY.from];
    const named = typeof from === 'string';
    const identity = named ? `queue ${from}` : createHash('sha256').update(reply.body).digest('base64');
    const seen = this.#seen.has(identity);
    this.#seen.add(identity);
    return seen && (named || (reply as Delivery).redelivered);
  }
}
