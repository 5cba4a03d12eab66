/** A node in a circular list. On its own, it is a list of one. */
export class ListNode<Value> {
  previous: ListNode<Value> = this;
  next: ListNode<Value> = this;

  constructor(public value: Value) {}

  /** Puts `node` just before this one: for the head of a list, at its end. */
  append(node: ListNode<Value>): void {
    node.previous = this.previous;
    node.next = this;
    this.previous.next = node;
    this.previous = node;
  }

  /**
   * Unlinks the node and clears its references. Otherwise a removed node in V8's old generation would keep all later
   * ones alive.
   */
  leave(): void {
    this.previous.next = this.next;
    this.next.previous = this.previous;
    this.previous = this.next = this;
    this.value = undefined as Value;
  }
}

/**
 * Values in order of arrival, for those that come and go with every call. A Set would do, but V8 leaves its discarded
 * tables in the old heap with their values in them, and each minor collection then pauses to copy those.
 */
export class List<Value> {
  size = 0;
  readonly #head = new ListNode(undefined as Value);

  add(value: Value): ListNode<Value> {
    const node = new ListNode(value);
    this.#head.append(node);
    this.size++;
    return node;
  }

  remove(node: ListNode<Value>): void {
    if (node.next !== node) this.size--;
    node.leave();
  }

  /** A snapshot. */
  values(): Value[] {
    const values: Value[] = [];
    for (let node = this.#head.next; node !== this.#head; node = node.next) values.push(node.value);
    return values;
  }

  clear(): void {
    while (this.size > 0) this.remove(this.#head.next);
  }
}
