const isBefore = (a, b) => a.time < b.time || (a.time === b.time && a.order < b.order);

/** Virtual time, in milliseconds. It jumps from one event to the next. */
export class Clock {
  now = 0;
  /** What `process.nextTick` has put off. */
  ticks = [];
  #heap = [];
  #order = 0;

  /** Events of the same moment run in the order they were added. */
  at(time, run) {
    const heap = this.#heap;
    const event = { time: Math.max(time, this.now), order: this.#order++, run };
    let index = heap.length;
    for (; index > 0 && isBefore(event, heap[(index - 1) >> 1]); index = (index - 1) >> 1) {
      heap[index] = heap[(index - 1) >> 1];
    }
    heap[index] = event;
    return event;
  }

  cancel(event) {
    if (event) event.run = undefined;
  }

  /** Runs the events up to a time. Each one's ticks and promises have finished before the next one starts. */
  runUntil(time) {
    return new Promise((resolve, reject) => {
      const settled = Promise.resolve();
      // A tick that is queued from a microtask runs once no microtask is left, which is cheaper than a real turn.
      const stepLater = () => process.nextTick(step);
      const step = () => {
        try {
          if (this.ticks.length === 0 && !this.#runNext(time)) return resolve();
          while (this.ticks.length > 0) for (const tick of this.ticks.splice(0)) tick();
          settled.then(stepLater);
        } catch (error) {
          reject(error);
        }
      };
      settled.then(stepLater);
    });
  }

  #runNext(limit) {
    while (this.#heap[0]?.time <= limit) {
      const { time, run } = this.#takeFirst();
      if (!run) continue;
      this.now = time;
      run();
      return true;
    }
    this.now = Math.max(this.now, limit);
    return false;
  }

  #takeFirst() {
    const heap = this.#heap;
    const first = heap[0];
    const last = heap.pop();
    if (heap.length === 0) return first;
    let index = 0;
    for (let child = 1; child < heap.length; child = index * 2 + 1) {
      if (child + 1 < heap.length && isBefore(heap[child + 1], heap[child])) child++;
      if (!isBefore(heap[child], last)) break;
      heap[index] = heap[child];
      index = child;
    }
    heap[index] = last;
    return first;
  }
}
