import { EMPTY, encodeBody } from '../../wire/body.js';
import type { Dialect } from '../../wire/dialects/dialect.js';
import { Failure } from '../../wire/errors.js';
import { type Message, REPLY } from '../../wire/message.js';
import { decodeReply, encodeFailure, lowerLimit } from '../../wire/reply.js';
import type { Call, ReplyReceiver } from '../call.js';

/** Unwraps replies from their dialect's envelope. A call that expects one reply gets several as an array. */
export class DialectReceiver implements ReplyReceiver {
  readonly #values: unknown[] = [];
  #bytes = 0;
  #reconnectsAtFirstReply: number | undefined;

  constructor(
    private readonly link: { readonly reconnects: number },
    private readonly dialect: Dialect,
    private readonly inner: ReplyReceiver,
  ) {}

  receive(reply: Message, call: Call): boolean {
    const { link } = this;
    const { settings } = call;
    const { headers } = reply;
    // Only stashbridge workers number their replies. Without numbers, a reconnect can repeat or lose a reply unnoticed.
    this.#reconnectsAtFirstReply ??= link.reconnects;
    if (link.reconnects !== this.#reconnectsAtFirstReply && headers?.[REPLY.seq] === undefined) {
      throw new Failure('UNAVAILABLE', 'the connection was lost between two of its replies');
    }
    const { item, failure, last } = this.dialect.unwrapReply(decodeReply(reply, settings));
    const pass = (message: Message, more?: object): boolean =>
      this.inner.receive({ ...message, headers: { ...headers, ...message.headers, ...more } }, call);

    if (!last && call.copies > 1 && headers?.[REPLY.seq] === undefined) {
      throw new Failure(
        'UNAVAILABLE',
        `it was sent twice, and ${this.dialect.title}'s replies to the two runs cannot be told apart`,
      );
    }
    if (failure) return pass(encodeFailure(failure));
    if (call.handler.accept === 'stream') {
      if (item) pass(encodeBody(item.value), { [REPLY.kind]: 'item' });
      return last && pass({ body: EMPTY }, { [REPLY.kind]: 'end' });
    }
    if (item) this.#values.push(item.value);
    const isList = this.#values.length > 1 || (call.route.contract?.streams && !headers?.[REPLY.list]);
    if (last && isList) return pass(encodeBody(this.#values), { [REPLY.list]: true });
    if (last) return pass(encodeBody(this.#values[0]));
    this.#bytes += reply.body.length;
    const { name, bytes } = lowerLimit(settings);
    if (this.#bytes <= bytes) return false;
    throw new Failure('BAD_REPLY', `its replies add up to more than ${name} (${bytes}); use stream()`, { local: true });
  }
}
