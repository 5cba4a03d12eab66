import { ignore } from '../base/time.js';
import { CONTROL_EXCHANGE } from '../wire/control.js';
import { ANSWER_TIMEOUT } from './in-time.js';
import type { Link } from './link.js';
import { RecoveringChannel } from './recovering-channel.js';
import { ACCESS_REFUSED, type Channel, isBrokerError, PRECONDITION_FAILED, UnansweredError } from './transport.js';

/** A channel to the control exchange. If the account may not use the exchange, none opens and nothing is logged. */
export class ControlChannel {
  /** Whether the control exchange can be used. It is `undefined` until the first setup has succeeded or failed. */
  allowed: boolean | undefined;
  /** How many setups the broker has left unanswered. */
  unanswered = 0;
  readonly #recovering: RecoveringChannel;

  constructor(link: Link, setup: (channel: Channel) => Promise<void>, changed: () => void) {
    this.#recovering = new RecoveringChannel(link, {
      setup: async (channel) => {
        // A failed declaration is ignored, because another client may already have declared the exchange.
        await link
          .withChannel((temporary) => temporary.declareExchange(CONTROL_EXCHANGE, 'direct'), ANSWER_TIMEOUT)
          .catch(ignore);
        await setup(channel);
      },
      onUp: () => {
        this.allowed = true;
        changed();
      },
      onDown: (error) => {
        if (error instanceof UnansweredError) this.unanswered++;
        if (this.allowed !== false && (error instanceof UnansweredError || isBrokerError(error, PRECONDITION_FAILED)))
          link.logger.warn({}, `Calls cannot be cancelled for now: ${error.message}`);
        if (error) this.allowed = false;
        changed();
      },
      // The broker logs every refusal, so an account that lacks permission retries only once a minute.
      retryDelay: (error) => (isBrokerError(error, ACCESS_REFUSED) ? 60_000 : 2000),
    });
  }

  get channel(): Channel | undefined {
    return this.#recovering.channel;
  }

  release(): Channel | undefined {
    return this.#recovering.release();
  }
}
