import { inNeutralContext } from '../base/async-context.js';
import { ListNode } from '../base/list.js';
import { toDelay } from '../base/time.js';
import { timerClock } from '../base/turns.js';

/** An entry is a node in the list of its `TimerBucket`. An entry that never expires is in no bucket. */
class Entry<Key, Value> extends ListNode<Value> {
  constructor(
    readonly key: Key,
    value: Value,
    readonly deadline: number,
  ) {
    super(value);
  }
}

/** The head of a list of entries with the same timeout. They expire in insertion order, so one timer is enough. */
class TimerBucket<Value> extends ListNode<Value> {
  timer: NodeJS.Timeout | undefined;

  constructor(readonly timeout: number) {
    super(undefined as Value);
  }
}

/**
 * A map whose entries expire. Expiry follows a monotonic clock and is never early, and adding or taking an entry takes
 * constant time. An empty map holds no timer. `onExpire` must not throw.
 */
export class ExpiringMap<Value, Key = string> {
  readonly #entries = new Map<Key, Entry<Key, Value>>();
  readonly #buckets = new Map<number, TimerBucket<Value>>();

  /** With `unref`, the timers of pending entries do not keep the process alive. */
  constructor(
    private readonly onExpire?: (value: Value, key: Key) => void,
    private readonly options?: { unref: boolean },
  ) {}

  get size(): number {
    return this.#entries.size;
  }

  has(key: Key): boolean {
    return this.#entries.has(key);
  }

  get(key: Key): Value | undefined {
    return this.#entries.get(key)?.value;
  }

  /** The key must not be in the map. */
  add(key: Key, value: Value, timeout: number): void {
    if (timeout === Infinity) {
      this.#entries.set(key, new Entry(key, value, 0));
      return;
    }
    // Round the deadline up: V8 stores a small integer inline, but allocates a heap number for a fraction.
    const entry = new Entry(key, value, Math.ceil(timerClock() + timeout));
    (this.#buckets.get(timeout) ?? this.#openBucket(timeout)).append(entry);
    this.#entries.set(key, entry);
  }

  take(key: Key): Value | undefined {
    const entry = this.#entries.get(key);
    if (!entry) return undefined;
    this.#entries.delete(key);
    const { previous, next, value } = entry;
    entry.leave();
    // Only the bucket's head is left, so its timer is no longer needed.
    if (previous === next && next instanceof TimerBucket) {
      clearTimeout(next.timer);
      this.#buckets.delete(next.timeout);
    }
    return value;
  }

  /** Returns a copy of the values, oldest first. */
  values(): Value[] {
    return Array.from(this.#entries.values(), (entry) => entry.value);
  }

  takeAll(): Value[] {
    const values = this.values();
    for (const key of this.#entries.keys()) this.take(key);
    return values;
  }

  #openBucket(timeout: number): TimerBucket<Value> {
    const bucket = new TimerBucket<Value>(timeout);
    this.#buckets.set(timeout, bucket);
    this.#startTimer(bucket, timeout);
    return bucket;
  }

  #startTimer(bucket: TimerBucket<Value>, delay: number): void {
    bucket.timer = inNeutralContext(() => setTimeout(() => this.#expireDue(bucket), toDelay(Math.ceil(delay))));
    if (this.options?.unref) bucket.timer.unref();
  }

  #expireDue(bucket: TimerBucket<Value>): void {
    const now = timerClock();
    while (bucket.next !== bucket) {
      const { key, value, deadline } = bucket.next as Entry<Key, Value>;
      if (deadline > now) {
        this.#startTimer(bucket, deadline - timerClock());
        return;
      }
      this.take(key);
      this.onExpire?.(value, key);
    }
  }
}
