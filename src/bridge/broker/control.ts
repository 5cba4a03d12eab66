import { inNextTurn } from '../../base/turns.js';
import { ControlChannel } from '../../transport/control-channel.js';
import type { Link } from '../../transport/link.js';
import { EMPTY } from '../../wire/body.js';
import { CLOCK_TOLERANCE, CONTROL_EXCHANGE, type Control, controlKeyOf, encodeControl } from '../../wire/control.js';
import { type Message, REPLY, REQUEST } from '../../wire/message.js';
import type { Route } from '../../wire/route.js';
import { isShortString } from '../../wire/target.js';
import type { Call } from '../call.js';

/** How many cancellations are buffered during an outage. Any further calls run on until their deadlines. */
const MAX_WAITING = 10_000;

/** Sends control messages to workers: cancellations, stream credit and the bridge's time. */
export class ControlSender {
  readonly #control: ControlChannel;
  /** The unsent cancellations by routing key. Each batch maps a call's id to the milliseconds that it had left. */
  readonly #cancels = new Map<string, Record<string, number>>();
  #waiting = 0;
  /** Called when `allowed` may have changed. */
  onChange: (() => void) | undefined;

  constructor(
    private readonly link: Link,
    private readonly pending: () => Iterable<Call>,
  ) {
    this.#control = new ControlChannel(
      link,
      (channel) => {
        // No queue gets this message. It only tests whether the account may publish to the exchange.
        channel.publish(CONTROL_EXCHANGE, 'stashbridge.nobody', { body: EMPTY });
        return channel.sync();
      },
      () => {
        this.#flush();
        this.onChange?.();
      },
    );
    link.on('unblocked', this.#flush).on('survived', this.#flush);
  }

  /** Whether this account may use the control exchange; `undefined` until the broker has said. */
  get allowed(): boolean | undefined {
    return this.#control.allowed;
  }

  /** Batches the cancellations of one event-loop tick, since a slow worker makes many calls time out at once. */
  cancel(route: Route, id: string, remaining: number): void {
    if (this.#control.allowed === false || this.#waiting >= MAX_WAITING) return;
    const key = controlKeyOf(route);
    const batch = this.#cancels.get(key) ?? {};
    batch[id] = Math.max(0, Math.ceil(remaining));
    this.#cancels.set(key, batch);
    if (this.#waiting++ === 0) inNextTurn(this.#flush);
  }

  /** If the message is a worker's request for this bridge's clock time, sends the time and returns true. */
  answerClock({ headers, replyTo }: Message): boolean {
    const question = headers?.[REPLY.clock];
    if (typeof question !== 'string') return false;
    const clock: Control['clock'] = { question, now: Date.now() };
    for (const call of this.pending()) {
      const left = call.remaining();
      if (Math.abs(Number(call.request.headers[REQUEST.deadline]) - Date.now() - left) > CLOCK_TOLERANCE) {
        clock.left ??= {};
        clock.left[call.id] = Math.ceil(left);
      }
    }
    if (isShortString(replyTo)) this.send(replyTo, { clock });
    return true;
  }

  send(key: string, control: Control): void {
    if (!this.link.blocked) this.#control.channel?.publish(CONTROL_EXCHANGE, key, encodeControl(control));
  }

  async close(): Promise<void> {
    this.#flush();
    await this.#control.release()?.close();
  }

  readonly #flush = (): void => {
    if (!this.#control.channel || this.link.blocked || !this.link.verify()) return;
    for (const [key, cancel] of this.#cancels) this.send(key, { cancel });
    this.#cancels.clear();
    this.#waiting = 0;
  };
}
