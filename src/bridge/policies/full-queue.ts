import type { QueueInspector } from '../broker/queue-inspector.js';
import type { Call, Setback } from '../call.js';
import { overloaded, QUEUE_DOWN } from '../failures.js';
import type { Policy } from '../policy.js';

/**
 * Ends a call that was nacked. A nack comes from a full queue, which has not taken the request, or from a failing one,
 * which may have passed it on first, so the broker is asked which it was.
 */
export class FullQueuePolicy implements Policy {
  constructor(private readonly inspector: QueueInspector) {}

  recover(call: Call, setback: Setback): boolean {
    if (setback !== 'nacked') return false;
    const full = overloaded('the queue refused the request; check its length limit and its workers');
    // Behind an exchange, other queues may have taken the request.
    if (call.route.exchange) call.settle(full);
    else {
      this.inspector.ask(call, (finding) => {
        if (finding === 'down') return call.lose(QUEUE_DOWN);
        if (finding === 'missing' || finding === 'unknown')
          return call.lose('its queue failed while taking the request');
        // If the account may not ask, a full queue is by far the likelier cause, but that is not certain.
        if (finding !== 'forbidden') call.returned();
        call.settle(full);
      });
    }
    return true;
  }
}
