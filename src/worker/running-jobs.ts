import { List } from '../base/list.js';
import type { Job } from './job.js';

/** The running jobs. The index by correlation id is built only on a lookup, because most jobs are never looked up. */
export class RunningJobs {
  size = 0;
  readonly #unindexed = new List<Job>();
  /** A caller that is not a bridge can use the same id for several requests. */
  readonly #byId = new Map<string | undefined, Set<Job>>();

  add(job: Job): void {
    job.node = this.#unindexed.add(job);
    this.size++;
  }

  /** Does nothing to a job that has been removed already. */
  remove(job: Job): void {
    const id = job.request.correlationId;
    if (job.node) this.#unindexed.remove(job.node);
    else if (!this.#byId.get(id)?.delete(job)) return;
    else if (this.#byId.get(id)?.size === 0) this.#byId.delete(id);
    job.node = undefined;
    this.size--;
  }

  withId(id: string | undefined): Job[] {
    for (const job of this.#unindexed.values()) {
      job.node = undefined;
      const { correlationId } = job.request;
      this.#byId.set(correlationId, (this.#byId.get(correlationId) ?? new Set<Job>()).add(job));
    }
    this.#unindexed.clear();
    return [...(this.#byId.get(id) ?? [])];
  }

  values(): Job[] {
    return [...[...this.#byId.values()].flatMap((jobs) => [...jobs]), ...this.#unindexed.values()];
  }
}
