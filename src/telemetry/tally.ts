import { Counter, Histogram, type Registry } from 'prom-client';
import { DURATION_BUCKETS } from './series.js';

interface Description {
  name: string;
  help: string;
}

/** A counter of outcomes and a histogram of durations, which share one label. */
export class Tally {
  readonly #counter: Counter;
  readonly #histogram: Histogram;

  constructor(
    registry: Registry,
    private readonly labelName: string,
    outcomes: Description,
    durations: Description,
  ) {
    const registers = [registry];
    this.#counter = new Counter({ registers, ...outcomes, labelNames: [labelName, 'outcome'] });
    this.#histogram = new Histogram({ registers, ...durations, labelNames: [labelName], buckets: DURATION_BUCKETS });
  }

  /** Without `seconds`, only the outcome is counted. */
  add(label: string, outcome: string, seconds: number | undefined): void {
    this.#counter.inc({ [this.labelName]: label, outcome });
    if (seconds !== undefined) this.#histogram.observe({ [this.labelName]: label }, seconds);
  }
}
