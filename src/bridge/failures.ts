import { Failure } from '../wire/errors.js';
import type { Route } from '../wire/route.js';
import type { Call } from './call.js';

// Failures that more than one part of the bridge reports.

export function aborted(cause: unknown): Failure {
  return new Failure('ABORTED', 'the caller gave up', { cause });
}

export function closed(): Failure {
  return new Failure('CLOSED', 'the bridge is closed');
}

export function overloaded(message: string): Failure {
  return new Failure('OVERLOADED', message, { retryAfter: 1000 });
}

export function unavailable(message: string): Failure {
  return new Failure('UNAVAILABLE', message, { retryAfter: 1000 });
}

/**
 * Makes the `TIMEOUT` failure. `problem` is what is wrong with the connection now. `obstacle` is anything else on the
 * calling side that may have held up the reply. An obstacle or a missing publisher confirm makes the failure `local`.
 */
export function noReply(call: Call, problem: string | undefined, obstacle?: string): Failure {
  const found = obstacle ? undefined : call.policies.explainTimeout(call);
  // While the connection has a problem, do not blame a slow handler: its reply may be ready and unable to arrive.
  const cause = problem && found?.reason === 'slow_handler' ? undefined : found;
  const advice = call.hasAnswer
    ? 'the reply had begun and had not ended, so check the handler and whatever reads its stream'
    : 'check that a worker is consuming the queue and keeping up';
  const facts = cause?.facts ?? problem ?? obstacle ?? advice;
  const isUnconfirmed = call.confirmedAfter === undefined && call.delivered !== 'yes';
  return new Failure('TIMEOUT', `no reply within ${Math.round(call.timeout)} ms; ${facts}`, {
    reason: cause?.reason,
    local: obstacle !== undefined || isUnconfirmed,
  });
}

export function noRoute(route: Route): Failure {
  const problem = route.exchange ? 'no queue is bound to it, or none whose node is up' : 'there is no such queue';
  return new Failure('NO_ROUTE', `${problem}; check the name, and that its worker has started`);
}

export const QUEUE_DOWN = 'its queue is down; check the broker node that holds it';

export function refused(refusal: Error): Failure {
  return new Failure('UNAVAILABLE', refusal.message, { cause: refusal });
}
