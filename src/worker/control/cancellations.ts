import { ExpiringMap } from '../../stash/expiring-map.js';
import type { Gate } from '../gate.js';
import type { Job } from '../job.js';

const MAX_REMEMBERED = 100_000;
const MAX_SECONDS = 3600;

/** Stops the requests of cancelled calls. The ids are remembered, because a cancelled request may still be queued. */
export class Cancellations implements Gate {
  readonly #ids = new ExpiringMap<true>();

  add(cancel: Record<string, number>, running: (id: string) => Job[]): void {
    for (const [id, ms] of Object.entries(cancel)) {
      for (const job of running(id)) job.stop(ms === 0 ? 'expired' : 'cancelled');
      if (this.#ids.size >= MAX_REMEMBERED) continue;
      // The time is rounded up to whole seconds, so that many entries share a timer.
      const seconds = Math.min(Math.ceil(Math.max(ms, 0) / 1000), MAX_SECONDS) + 1;
      if (!this.#ids.has(id)) this.#ids.add(id, true, seconds * 1000);
    }
  }

  screen(job: Job): undefined {
    if (this.#ids.size > 0 && this.#ids.has(job.request.correlationId ?? '')) job.stop('cancelled');
  }

  clear(): void {
    this.#ids.takeAll();
  }
}
