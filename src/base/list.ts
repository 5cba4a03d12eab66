/** A node in a circular, doubly linked list. An unlinked node points to itself. */
export class ListNode<Value> {
  previous: ListNode<Value> = this;
  next: ListNode<Value> = this;

  constructor(public value: Value) {}

  /** Inserts `node` just before this node. If this node is a list's head, that appends `node` to the list. */
  append(node: ListNode<Value>): void {
    node.previous = this.previous;
    node.next = this;
    this.previous.next = node;
    this.previous = node;
  }

  /**
   * Unlinks the node and clears its references. Otherwise a removed node in V8's old generation would keep all later
   * nodes from being garbage-collected.
   */
  leave(): void {
    this.previous.next = this.next;
    this.next.previous = this.previous;
    this.previous = this.next = this;
    this.value = undefined as Value;
  }
}

/**
 * A linked list in insertion order, for values that are added and removed on every call. A Set would work, but V8
 * leaves a Set's outgrown hash tables in the old generation, where they keep their values alive and slow every minor
 * GC.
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

  /** Returns a copy, so the list may change while the copy is iterated. */
  values(): Value[] {
    const values: Value[] = [];
    for (let node = this.#head.next; node !== this.#head; node = node.next) values.push(node.value);
    return values;
  }

  clear(): void {
    while (this.size > 0) this.remove(this.#head.next);
  }
}
