import { EMPTY, encodeBody } from '../../wire/body.js';
import { type BridgeError, Failure } from '../../wire/errors.js';
import { type Message, REPLY } from '../../wire/message.js';
import { readNestFrame } from '../../wire/nest.js';
import { decodeReply, encodeFailure } from '../../wire/reply.js';
import type { Call, Receiver } from '../call.js';
import type { Calls } from '../dispatcher.js';

/** Takes Nest's envelopes off. A call that wants one reply gets several as an array. */
export class NestReceiver implements Receiver {
  readonly #values: unknown[] = [];
  #bytes = 0;
  #reconnectsAtFirst: number | undefined;

  constructor(
    private readonly calls: Calls,
    private readonly inner: Receiver,
  ) {}

  receive(reply: Message, call: Call): boolean {
    const { link, settings } = this.calls;
    const { headers } = reply;
    // Nest does not number its replies, so after a reconnect there is no telling a repeated or a missing one.
    this.#reconnectsAtFirst ??= link.reconnects;
    if (link.reconnects !== this.#reconnectsAtFirst && headers?.[REPLY.seq] === undefined) {
      throw new Failure('UNAVAILABLE', 'the connection was lost between two of its replies');
    }
    const { item, failure, last } = readNestFrame(decodeReply(reply, settings.maxBodyBytes));
    const pass = (message: Message, more?: object): boolean =>
      this.inner.receive({ ...message, headers: { ...headers, ...message.headers, ...more } }, call);

    if (!last && call.copies > 1 && headers?.[REPLY.seq] === undefined) {
      throw new Failure('UNAVAILABLE', "it was sent twice, and Nest's replies to the two runs cannot be told apart");
    }
    if (failure) return pass(encodeFailure(failure));
    if (call.wants === 'stream') {
      if (item) pass(encodeBody(item.value), { [REPLY.kind]: 'item' });
      return last && pass({ body: EMPTY }, { [REPLY.kind]: 'end' });
    }
    if (item) this.#values.push(item.value);
    if (last) return pass(encodeBody(this.#values.length > 1 ? this.#values : this.#values[0]));
    this.#bytes += reply.body.length;
    if (this.#bytes <= settings.maxBodyBytes) return false;
    throw new Failure(
      'BAD_REPLY',
      `its replies add up to more than maxBodyBytes (${settings.maxBodyBytes}); use stream()`,
    );
  }

  end(error: BridgeError | undefined): void {
    this.inner.end(error);
  }
}
