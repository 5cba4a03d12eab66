import type { QueueInspector } from '../broker/queue-inspector.js';
import type { Call, Setback } from '../call.js';
import { overloaded, QUEUE_DOWN } from '../failures.js';
import type { Policy } from '../policy.js';

/**
 * Ends a call whose request was nacked. A full queue nacks without taking the request, but a failing queue may have
 * delivered the request before the nack. A passive declare of the queue tells the two cases apart.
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
        // If the account may not inspect the queue, a full queue is likely but not certain, so `delivered` stays
        // 'maybe'.
        if (finding !== 'forbidden') call.returned();
        call.settle(full);
      });
    }
    return true;
  }
}
