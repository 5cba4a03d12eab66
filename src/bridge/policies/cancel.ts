import type { ControlSender } from '../broker/control.js';
import type { Policy } from '../policy.js';

/** Tells the workers to stop when a call ends while its request may still be queued or running. */
export function cancelPolicy(control: ControlSender): Policy {
  return {
    end(call, error): void {
      if (call.copies === 0) return;
      const stop = call.handler.stopsWorker?.(call, error) ?? (error !== undefined && !error.remote);
      if (stop) control.cancel(call.route, call.id, call.remaining());
    },
  };
}
