import { Failure } from '../../wire/errors.js';
import type { QueueInspector } from '../broker/queue-inspector.js';
import type { Call } from '../call.js';
import { noRoute, QUEUE_DOWN, unavailable } from '../failures.js';
import type { Policy } from '../policy.js';
import { PerTarget } from './per-target.js';

/** Once a queue is seen to have a consumer, the check is skipped for this many milliseconds. */
const RECHECK_AFTER = 500;

/** Fails a call with `requireWorker` if its queue is known to have no consumer. */
export class RequireWorkerPolicy implements Policy {
  readonly #targets = new PerTarget(
    () => ({ consumerSeenAt: -Infinity }),
    () => true,
  );

  constructor(private readonly inspector: QueueInspector) {}

  delay(call: Call): boolean {
    const { route } = call;
    if (!call.requireWorker || route.exchange) return false;
    const target = this.#targets.getOrCreate(route);
    if (call.startedAt - target.consumerSeenAt < RECHECK_AFTER) return false;
    this.inspector.ask(call, (finding) => {
      if (finding === 'missing') call.settle(noRoute(route));
      else if (finding === 'down') call.settle(unavailable(QUEUE_DOWN));
      else if (typeof finding === 'object' && finding.consumers === 0)
        call.settle(new Failure('NO_WORKERS', 'its queue has no consumer; start a worker'));
      else {
        target.consumerSeenAt = performance.now();
        call.send();
      }
    });
    return true;
  }
}
