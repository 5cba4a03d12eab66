const MAX_KEY_LENGTH = 64;

/** Finds equal JSON values in an array, in time proportional to the array's total size. */
export class DuplicateFinder {
  /** A large value is given a short key, so that nested arrays do not serialise it again at every level. */
  readonly #keysByText = new Map<string, string>();
  readonly #keysByValue = new Map<object, string>();

  /** The positions of the first two items that are equal. */
  find(items: unknown[]): [number, number] | undefined {
    if (items.length < 2) return undefined;
    const seen = new Map<string, number>();
    for (let index = 0; index < items.length; index++) {
      const key = this.#keyOf(items[index]);
      const first = seen.get(key);
      if (first !== undefined) return [first, index];
      seen.set(key, index);
    }
    return undefined;
  }

  /** Clears the cached keys, so that the values can be garbage-collected. */
  forget(): void {
    if (this.#keysByValue.size === 0) return;
    this.#keysByText.clear();
    this.#keysByValue.clear();
  }

  /** Returns the same key for equal values, whatever the order of their properties. */
  #keyOf(value: unknown): string {
    if (typeof value === 'string') return JSON.stringify(value);
    if (typeof value !== 'object' || value === null) return `=${value}`;
    const known = this.#keysByValue.get(value);
    if (known) return known;
    const parts: string[] = [];
    if (Array.isArray(value)) for (const item of value) parts.push(this.#keyOf(item));
    else {
      for (const name of Object.keys(value).sort())
        parts.push(JSON.stringify(name), this.#keyOf((value as Record<string, unknown>)[name]));
    }
    const text = Array.isArray(value) ? `[${parts.join()}]` : `{${parts.join()}}`;
    if (text.length <= MAX_KEY_LENGTH) return text;
    const key = this.#keysByText.get(text) ?? `#${this.#keysByText.size}`;
    this.#keysByText.set(text, key);
    this.#keysByValue.set(value, key);
    return key;
  }
}
