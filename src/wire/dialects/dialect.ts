import type { RemoteFailure } from '../errors.js';
import type { Content, Message } from '../message.js';

/** Chooses one of the handlers that share a queue. */
export type Pattern = string | number | { [key: string]: Pattern | boolean };

/** One reply, unwrapped from its envelope. `item` is absent if the reply only marks the end of the call. */
export interface Frame {
  item?: { value: unknown };
  failure?: RemoteFailure;
  last: boolean;
}

/** Another library's message format: the envelopes that it wraps around the bodies of requests and replies. */
export interface Dialect {
  /** The value of a target's `dialect`. */
  readonly name: string;
  /** The library's name in error messages. */
  readonly title: string;
  /** Returns the same text for patterns that the library takes to be the same. */
  patternKey(pattern: unknown): string;
  /** Wraps a request in the library's envelope. A request without an `id` asks for no reply. */
  wrapRequest(pattern: Pattern, body: unknown, id: string | undefined, maxBodyBytes: number): Content;
  /** Throws a ReplyError if the body is not an envelope. */
  unwrapRequest(envelope: unknown): { pattern: unknown; data: unknown };
  wrapReply(reply: Message): Message;
  unwrapReply(envelope: unknown): Frame;
}
