import type { BridgeError } from '../../wire/errors.js';
import { userHeaders } from '../../wire/headers.js';
import type { Headers, Message } from '../../wire/message.js';
import { checkReply, decodeReply, type ReplyLimits, statusOf } from '../../wire/reply.js';
import type { Call, ReplyHandler } from '../call.js';
import type { BridgeCore } from '../core.js';
import type { CallOptions } from '../options.js';

export interface Reply<Body = unknown> {
  body: Body;
  status: number;
  headers: Headers;
}

/** What a call resolves to, given its reply or its fallback. */
export interface ReplyDecoder<Result> {
  reply(reply: Message, limits: ReplyLimits): Result;
  fallback(value: unknown): Result;
}

export const asBody: ReplyDecoder<unknown> = { reply: decodeReply, fallback: (value) => value };

export const asReply: ReplyDecoder<Reply> = {
  reply: (reply, limits) => ({
    body: decodeReply(reply, limits),
    status: statusOf(reply),
    headers: userHeaders(reply.headers),
  }),
  fallback: (body) => ({ body, status: 200, headers: {} }),
};

/** Resolves to the call's fallback, or throws the error if no fallback applies. */
export async function fallBack<Result>(
  error: BridgeError,
  fallback: unknown,
  decoder: ReplyDecoder<Result>,
): Promise<Result> {
  // A status below 500 means that the caller is at fault, and a fallback would hide the mistake.
  if (fallback === undefined || error.status < 500) throw error;
  return decoder.fallback(typeof fallback === 'function' ? await fallback(error) : fallback);
}

/** A call that ends with its first reply. */
export class OneReply<Result> implements ReplyHandler {
  headers: Headers | undefined;
  /** Set by `send`. */
  call: Call | undefined;
  #result: Result | undefined;
  #resolve!: (result: Result) => void;
  #reject!: (error: BridgeError) => void;

  constructor(
    private readonly core: BridgeCore,
    private readonly decoder: ReplyDecoder<Result>,
  ) {}

  send(target: unknown, body: unknown, options: CallOptions | undefined): Promise<Result> {
    const outcome = new Promise<Result>((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
    this.call = this.core.dispatcher.dispatch(target, body, options, this);
    const { fallback } = this.call.options;
    return fallback === undefined ? outcome : outcome.catch((error) => fallBack(error, fallback, this.decoder));
  }

  receive(reply: Message, call: Call): boolean {
    const limits = call.settings;
    checkReply(reply, limits);
    this.#result = this.decoder.reply(reply, limits);
    return true;
  }

  end(error: BridgeError | undefined): void {
    if (error) this.#reject(error);
    else this.#resolve(this.#result as Result);
  }
}
