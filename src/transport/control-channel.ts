import { ignore } from '../base/time.js';
import { CONTROL_EXCHANGE } from '../wire/control.js';
import { ANSWER_TIMEOUT } from './in-time.js';
import type { Link } from './link.js';
import { RecoveringChannel } from './recovering-channel.js';
import { ACCESS_REFUSED, type Channel, isBrokerError, PRECONDITION_FAILED, UnansweredError } from './transport.js';

/**
 * A channel to the control exchange. If the account may not use that exchange, there is no channel and nothing is
 * logged.
 */
export class ControlChannel {
  /** `undefined` until the broker has said yes or no. */
  allowed: boolean | undefined;
  /** How many setups the broker has left unanswered. */
  unanswered = 0;
  readonly #recovering: RecoveringChannel;

  constructor(link: Link, setup: (channel: Channel) => Promise<void>, changed: () => void) {
    this.#recovering = new RecoveringChannel(link, {
      setup: async (channel) => {
        // Someone else may have declared it.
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
      // Each refusal is a line in the broker's log.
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
