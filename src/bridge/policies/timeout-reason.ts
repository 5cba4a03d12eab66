import type { Link } from '../../transport/link.js';
import { REQUEST } from '../../wire/message.js';
import type { Look, QueueInspector } from '../broker/queue-inspector.js';
import { type Call, leadOf, type TimeoutCause } from '../call.js';
import { QUEUE_DOWN } from '../failures.js';
import type { Policy } from '../policy.js';

/** Calls that near their deadlines within this many milliseconds of each other share one passive declare. */
const SHARE_FOR = 100;

const count = (number: number, noun: string): string => `${number} ${noun}${number === 1 ? '' : 's'}`;
/** The total number of milliseconds for which the event loop has been idle. */
const idleTime = (): number => performance.nodeTiming?.idleTime ?? 0;
const broker = (facts: string): TimeoutCause => ({ reason: 'broker', facts });

/** Explains why a call timed out. The queue is inspected shortly before the deadline, so the error is not delayed. */
export class TimeoutReasonPolicy implements Policy {
  readonly #looks = new WeakMap<Call, { look: Look; idleBefore: number }>();

  constructor(
    private readonly link: Link,
    private readonly inspector: QueueInspector,
  ) {}

  nearDeadline(call: Call): void {
    const { route, handler, delivered, timeout } = call;
    // A bridge does not know the queues behind an exchange.
    if (route.exchange || delivered !== 'maybe' || handler.accept === 'none' || handler.accept === 'gather') return;
    const look = this.inspector.look(route.routingKey, Math.min(SHARE_FOR, leadOf(timeout)));
    this.#looks.set(call, { look, idleBefore: idleTime() });
  }

  explainTimeout(call: Call): TimeoutCause | undefined {
    const { link } = this;
    if (link.problem) return broker(link.problem);
    // If this process was too busy to notice the deadline, the reply or publisher confirm may be unread in the socket.
    if (!link.verified || call.remaining() < -Math.max(leadOf(call.timeout), SHARE_FOR) || call.hasAnswer)
      return undefined;
    if (call.delivered === 'yes')
      return { reason: 'slow_handler', facts: 'a worker had reported progress, and had not finished' };
    if (call.confirmedAfter === undefined) return broker('the broker has not confirmed the request');
    const cause = this.#fromLook(call, call.confirmedAfter);
    // A dropped connection can lose a request or its reply. The queue is then empty, just as with a slow handler.
    if (cause?.reason === 'no_workers' || cause?.reason === 'backlog' || !link.disturbedSince(call.startedAt))
      return cause;
    return link.lostToStall ? undefined : broker('the connection to the broker was lost or blocked meanwhile');
  }

  #fromLook(call: Call, confirmedAfter: number): TimeoutCause | undefined {
    const asked = this.#looks.get(call);
    if (!asked) return undefined;
    const { look, idleBefore } = asked;
    const { finding } = look;
    if (!finding) {
      // Count only event-loop idle time, because a busy process may not have read the broker's answer. Inspecting a
      // queue takes two round trips, and `confirmedAfter` shows how long a round trip takes.
      const isSilent = idleTime() - idleBefore > Math.max(SHARE_FOR, 10 * confirmedAfter);
      const waited = Math.round(performance.now() - look.askedAt);
      return isSilent ? broker(`the broker had not answered for ${waited} ms`) : undefined;
    }
    if (typeof finding === 'string') return finding === 'down' ? broker(QUEUE_DOWN) : undefined;
    const { consumers, messages } = finding;
    if (consumers === 0) {
      const taken = messages === 0 ? ', and the request has left it, perhaps for a worker that is closing' : '';
      return { reason: 'no_workers', facts: `no worker is consuming the queue${taken}` };
    }
    if (messages > 0) {
      const facts = `${count(messages, 'request')} ${messages === 1 ? 'was' : 'were'} waiting for ${count(consumers, 'worker')}`;
      return { reason: 'backlog', facts };
    }
    // An empty queue does not prove that a handler took the request if a worker was allowed to skip the request
    // (`maxWait`), or if the queue was inspected before the request's publisher confirm.
    if (REQUEST.maxWait in call.request.headers || look.askedAt < call.startedAt + confirmedAfter) return undefined;
    return { reason: 'slow_handler', facts: 'a worker had taken the request, and nothing was waiting' };
  }
}
