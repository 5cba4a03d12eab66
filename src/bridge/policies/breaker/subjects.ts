import { WINDOW } from './circuit.js';

const MAX_SUBJECTS = 256;

/** Tells a target that fails for one client from one that fails for everyone. Calls without a subject share `''`. */
export class Subjects {
  /** When each subject's last call ended, oldest first. A subject is in the map that says how that call ended. */
  readonly #succeeding = new Map<string, number>();
  readonly #failing = new Map<string, number>();
  /** The subjects that have failed within the window, even if they have succeeded since. */
  readonly #failed = new Map<string, number>();

  succeeded(subject: string, now: number): void {
    this.#failing.delete(subject);
    remember(this.#succeeding, subject, now);
  }

  /**
   * Returns whether the failure counts against the target. It does not while at least as many subjects succeed as fail,
   * unless it is this subject's first in the window.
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

  /** Whether every recent failure came from one other subject, so that nothing is known to be wrong for this one. */
  isUnaffected(subject: string): boolean {
    return this.#failed.size === 1 && !this.#failed.has(subject) && !this.#failed.has('');
  }
}

function remember(map: Map<string, number>, subject: string, now: number): void {
  map.delete(subject);
  map.set(subject, now);
  if (map.size > MAX_SUBJECTS) map.delete(map.keys().next().value as string);
}
