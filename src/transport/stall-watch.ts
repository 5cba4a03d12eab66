/** Notices that the event loop has not run for a while, because code blocked it or the process was frozen. */
export class StallWatch {
  #monotonic = performance.now();
  /** The monotonic clock can stand still while a machine is suspended, so the wall clock is read too. */
  #wall = Date.now();
  readonly #ticker: NodeJS.Timeout;

  /** @param threshold the milliseconds between two ticks that count as a stall */
  constructor(
    private readonly threshold: number,
    private readonly onStall: (duration: number) => void,
  ) {
    this.#ticker = setInterval(() => {
      const gap = Math.max(performance.now() - this.#monotonic, Date.now() - this.#wall);
      this.#tick();
      if (gap >= threshold) onStall(gap);
    }, threshold / 10).unref();
  }

  /** Whether there has been a stall that is not reported yet. */
  get overdue(): boolean {
    return Date.now() - this.#wall >= this.threshold;
  }

  /**
   * Reports a stall now, since the code that caused it goes on before the ticker's next turn. This runs for every
   * message, so it reads one clock only.
   */
  check(): void {
    const gap = Date.now() - this.#wall;
    if (gap < this.threshold) return;
    this.#tick();
    this.onStall(gap);
  }

  stop(): void {
    clearInterval(this.#ticker);
  }

  #tick(): void {
    this.#monotonic = performance.now();
    this.#wall = Date.now();
  }
}
