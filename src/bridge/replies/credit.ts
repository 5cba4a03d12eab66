/** How many items a worker may be ahead of the reader. */
export const WINDOW = 32;
/** The estimated item size is multiplied by this for each smaller item, so the window reopens after a large item. */
const SIZE_DECAY = 0.9;

/**
 * Flow control for one stream. The credit, `granted`, is the total number of items that the worker may have sent.
 *
 * A worker that also counts unread bytes sets `REPLY.waits` on each item after which it pauses for the byte limit. Such
 * a worker is always granted `WINDOW` items more than have been read, and works out the unread bytes from the grant.
 * Any other worker is granted as many items as would fill `windowBytes`, judging by the sizes of recent items.
 */
export class Credit {
  granted = WINDOW;
  received = 0;
  read = 0;
  #countsBytes = false;
  #itemSize = 0;
  #bytesSinceGrant = 0;
  /** Superseded grants that the worker has not yet exceeded. If later grants were lost, it stops at one of these. */
  readonly #earlierGrants: number[] = [];
  /** If the latest item said that the worker has paused for the byte limit, the credit that the worker had then. */
  #waitsWith: number | undefined;

  constructor(readonly windowBytes: number) {}

  /** Returns whether there is a new grant to send. */
  itemReceived(size: number, waitsWith: number | undefined): boolean {
    this.received++;
    this.#itemSize = Math.max(size, this.#itemSize * SIZE_DECAY);
    this.#waitsWith = waitsWith;
    while ((this.#earlierGrants[0] ?? Infinity) < this.received) this.#earlierGrants.shift();
    if (waitsWith === undefined || this.#countsBytes) return false;
    this.#countsBytes = true;
    return this.#grant(this.read + WINDOW);
  }

  /** Returns whether there is a new grant to send. `awaited`: the worker paused for the byte limit after this item. */
  itemRead(size: number, awaited: boolean): boolean {
    this.read++;
    this.#bytesSinceGrant += size;
    const window = this.#countsBytes ? WINDOW : Math.min(WINDOW, Math.ceil(this.windowBytes / this.#itemSize));
    const upTo = this.read + window;
    const freesBytes = this.#countsBytes && (awaited || this.#bytesSinceGrant >= this.windowBytes / 2);
    return (freesBytes || upTo - this.granted >= window / 2) && this.#grant(upTo);
  }

  /** Whether the latest grant may be lost, because the worker has stopped just where an earlier grant ran out. */
  get mayBeMissed(): boolean {
    return this.#earlierGrants[0] === this.received || (this.#waitsWith ?? Infinity) < this.granted;
  }

  #grant(upTo: number): boolean {
    if (upTo <= this.granted) return false;
    if (this.granted >= this.received) this.#earlierGrants.push(this.granted);
    this.granted = upTo;
    this.#bytesSinceGrant = 0;
    return true;
  }
}
