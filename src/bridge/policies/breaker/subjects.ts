import { WINDOW } from './circuit.js';

const MAX_SUBJECTS = 256;

/** Detects whether a target fails for one subject (client) or for all. Calls with no subject count as subject `''`. */
export class Subjects {
  /** When each subject's last call ended, oldest first. That call's outcome decides which of the two maps is used. */
  readonly #succeeding = new Map<string, number>();
  readonly #failing = new Map<string, number>();
  /** The subjects that have failed within the window, even if they have succeeded since. */
  readonly #failed = new Map<string, number>();

  succeeded(subject: string, now: number): void {
    this.#failing.delete(subject);
    remember(this.#succeeding, subject, now);
  }

  /**
   * Returns whether the failure counts against the target. A subject's first failure in the window always counts. Its
   * later failures count only while more subjects are failing than succeeding.
   */
  failed(subject: string, now: number): boolean {
    for (const map of [this.#succeeding, this.#failing, this.#failed]) {
      for (const [each, at] of map)
        if (now - at > WINDOW) map.delete(each);
        else break;
    }
    const repeated = this.#failed.has(subject);
    this.#succeeding.delete(subject);
    remember(this.#failing, subject, now);
    remember(this.#failed, subject, now);
    return !repeated || this.#succeeding.size < this.#failing.size;
  }

  /** Whether all recent failures came from a single other subject, so that `subject` is not known to be affected. */
  isUnaffected(subject: string): boolean {
    return this.#failed.size === 1 && !this.#failed.has(subject) && !this.#failed.has('');
  }
}

function remember(map: Map<string, number>, subject: string, now: number): void {
  map.delete(subject);
  map.set(subject, now);
  if (map.size > MAX_SUBJECTS) map.delete(map.keys().next().value as string);
}
