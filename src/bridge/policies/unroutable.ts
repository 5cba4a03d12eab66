import type { Finding, QueueInspector } from '../broker/queue-inspector.js';
import type { Call, Setback } from '../call.js';
import { noRoute, QUEUE_DOWN, unavailable } from '../failures.js';
import type { Policy } from '../policy.js';
import { PerTarget } from './per-target.js';

/** The broker logs every passive declare of a missing queue, so a result is reused for this many milliseconds. */
const RECHECK_AFTER = 1000;

/**
 * Ends a call whose request reached no queue. RabbitMQ returns a request both if its queue does not exist and if the
 * queue's node is down. A passive declare of the queue tells the two cases apart.
 */
export class UnroutablePolicy implements Policy {
  readonly #targets = new PerTarget<{ finding: Finding; foundAt: number }>(
    () => ({ finding: 'unknown', foundAt: -Infinity }),
    () => true,
  );

  constructor(private readonly inspector: QueueInspector) {}

  recover(call: Call, setback: Setback): boolean {
    if (setback !== 'unroutable') return false;
    const { route } = call;
    const target = this.#targets.getOrCreate(route);
    const fail = (): void => call.settle(target.finding === 'down' ? unavailable(QUEUE_DOWN) : noRoute(route));
    if (route.exchange || performance.now() - target.foundAt < RECHECK_AFTER) fail();
    else {
      this.inspector.ask(call, (finding) => {
        Object.assign(target, { finding, foundAt: performance.now() });
        fail();
      });
    }
    return true;
  }
}
