import type { Outcome, Records, ResultRecord } from './store.js';

/**
 * Gets the completed record. It gets only the outcome if this process has just stored that outcome, or if a reply has
 * come for a record that is gone.
 */
type Watcher = (record: ResultRecord | undefined, outcome?: Outcome) => void;

const RETRY_AFTER = 1000;

/** Waits for records to be completed or removed. The store is read when it announces a change, never in a loop. */
export class Watchers {
  readonly #watchers = new Map<string, Set<Watcher>>();
  /** The ids whose outcome this process is storing. The store's announcement of that change needs no read. */
  readonly #completing = new Set<string>();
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

  /** Stores an outcome as the store's `complete` does, and gives it to the watchers without reading it back. */
  async complete(id: string, outcome: Outcome, key: string | undefined): Promise<boolean> {
    let stored = false;
    this.#completing.add(id);
    try {
      stored = await this.store.complete(id, outcome, key);
      return stored;
    } finally {
      this.#completing.delete(id);
      // If the outcome was not stored, something else may have changed the record while announcements were ignored.
      if (stored) for (const watcher of this.#take(id)) watcher(undefined, outcome);
      else this.#changed(id);
    }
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
      // The watchers of a record that is gone stay, since its reply may yet come.
      const due = record || orphan ? this.#take(id) : [...(this.#watchers.get(id) ?? [])];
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

  /** Removes and returns the watchers of a record. */
  #take(id: string): Watcher[] {
    const due = [...(this.#watchers.get(id) ?? [])];
    this.#watchers.get(id)?.clear();
    this.#watchers.delete(id);
    return due;
  }

  #changed(id: string | undefined): void {
    for (const each of id === undefined ? this.#watchers.keys() : [id])
      if (this.#watchers.has(each) && !this.#completing.has(each)) void this.look(each);
  }
}
