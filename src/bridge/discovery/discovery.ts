import { messageOf } from '../../base/log.js';
import { ACCESS_REFUSED, type Channel, DIRECT_REPLY_TO, isBrokerError } from '../../transport/transport.js';
import { CONTROL_EXCHANGE, EVERY_WORKER, encodeControl } from '../../wire/control.js';
import type { DiscoveredWorker } from '../../wire/discovery.js';
import { BridgeError, type ErrorCode } from '../../wire/errors.js';
import type { BridgeCore } from '../core.js';
import { Answers } from './answers.js';

const NOT_ALLOWED = `the account may not use the exchange "${CONTROL_EXCHANGE}"; give it configure and write permission for that name`;

/**
 * Asks every worker to describe itself, and collects answers for `timeout` ms or until `isEnough` returns true. The
 * answers come by direct reply-to on a separate channel, so they need no queue and bypass the dispatcher and policies.
 */
export function discoverWorkers(
  core: BridgeCore,
  timeout: number,
  isEnough?: (worker: DiscoveredWorker) => boolean,
): Promise<DiscoveredWorker[]> {
  const { link, outbox, control } = core;
  return new Promise((resolve, reject) => {
    const answers = new Answers();
    let channel: Channel | undefined;
    let state: 'waiting' | 'asking' | 'asked' | 'ended' = 'waiting';

    const end = (): void => {
      state = 'ended';
      clearTimeout(timer);
      outbox.off('change', check);
      void channel?.close();
    };
    const succeed = (): void => {
      end();
      resolve(answers.sorted());
    };
    const fail = (code: ErrorCode, reason: string, cause?: unknown): void => {
      if (state === 'ended') return;
      end();
      reject(new BridgeError(code, `Workers cannot be discovered: ${reason}`, { cause }));
    };
    const lost = (error: unknown): void => {
      const reason = error ? messageOf(error) : 'the connection was lost';
      fail('UNAVAILABLE', isBrokerError(error, ACCESS_REFUSED) ? NOT_ALLOWED : reason, error);
    };
    const ask = async (opening: Promise<Channel>): Promise<void> => {
      channel = await opening;
      if (state === 'ended') return channel.close();
      await channel.consume(DIRECT_REPLY_TO, { noAck: true }, (answer) => {
        if (state === 'ended') return;
        state = 'asked';
        if (!answers.add(answer)) fail('TOO_LARGE', 'their answers are too many or too large');
        else if (answers.latest && isEnough?.(answers.latest)) succeed();
      });
      const question = { ...encodeControl({ discover: true }), replyTo: DIRECT_REPLY_TO };
      channel.publish(CONTROL_EXCHANGE, EVERY_WORKER, question, (result) => {
        if (result === 'unroutable') succeed();
        else if (state === 'asking') state = 'asked';
      });
    };
    const check = (): void => {
      if (core.closing) fail('CLOSED', 'the bridge is closed');
      else if (link.refusal) fail('UNAVAILABLE', link.refusal.message, link.refusal);
      else if (state !== 'waiting') {
        // Direct replies are lost with the connection. Fail, because a partial list of workers would look complete.
        if (!link.connection) lost(undefined);
      } else if (control.allowed === false) fail('UNAVAILABLE', NOT_ALLOWED);
      else if (control.allowed && link.connection && !link.problem && link.verify()) {
        state = 'asking';
        ask(link.connection.openChannel({ confirms: true, onClose: lost })).catch(lost);
      }
    };
    const timer = setTimeout(() => {
      if (state === 'asked') succeed();
      else fail('UNAVAILABLE', link.problem ?? `the broker did not take the question within ${timeout} ms`);
    }, timeout);
    outbox.on('change', check);
    check();
  });
}
