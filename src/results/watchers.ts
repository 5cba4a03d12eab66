import type { Outcome, Records, ResultRecord } from './store.js';

/** Gets the completed record. If the record is gone, it gets the reply that came for it all the same, once there is one. */
type Watcher = (record: ResultRecord | undefined, orphan?: Outcome) => void;

const RETRY_AFTER = 1000;

/** Waits for records to be completed or removed. The store is read when it announces a change, never in a loop. */
export class Watchers {
  readonly #watchers = new Map<string, Set<Watcher>>();
  readonly stop: () => void;
  #retry: NodeJS.Timeout | undefined;

  constructor(private readonly store: Records) {
    this.stop = store.onChange((id) => this.#changed(id));
  }

  /** Returns a function that removes the watcher. */
  add(id: string, watcher: Watcher): () => void {
    const watchers = (this.#watchers.get(id) ?? new Set()).add(watcher);
    this.#watchers.set(id, watchers);
    return () => {
      if (watchers.delete(watcher) && watchers.size === 0) this.#watchers.delete(id);
    };
  }

  has(id: string): boolean {
    return this.#watchers.has(id);
  }

  /** Calls every watcher with `undefined`, and removes none of them. */
  wakeAll(): void {
    for (const watchers of this.#watchers.values()) for (const watcher of watchers) watcher(undefined);
  }

  /**
   * Reads the record, and calls its watchers if it is complete or gone. This also catches a change that came before
   * `add`. Resolves to whether the record was found.
   */
  async look(id: string): Promise<boolean> {
    try {
      const record = await this.store.read(id);
      if (record && !record.outcome) return true;
      const orphan = record ? undefined : await this.store.readOrphan(id);
      const watchers = this.#watchers.get(id);
      const due = [...(watchers ?? [])];
      // The watchers of a record that is gone stay, since its reply may yet come.
      if (record || orphan) {
        watchers?.clear();
        this.#watchers.delete(id);
      }
      for (const watcher of due) watcher(record, orphan);
      return record !== undefined;
    } catch {
      this.#retry ??= setTimeout(() => {
        this.#retry = undefined;
        if (this.store.up) this.#changed(undefined);
      }, RETRY_AFTER).unref();
      return false;
    }
  }

  #changed(id: string | undefined): void {
    for (const each of id === undefined ? this.#watchers.keys() : [id])
      if (this.#watchers.has(each)) void this.look(each);
  }
}
