import { Counter, Histogram, type Registry } from 'prom-client';
import { DURATION_BUCKETS } from './series.js';

interface Description {
  name: string;
  help: string;
}

interface Series {
  readonly outcomes: Record<string, number>;
  /** One count for each bucket, and a last one for what is beyond them. */
  readonly buckets: number[];
  sum: number;
}

/** What prom-client keeps for one series of a histogram. */
interface HistogramSeries {
  labels: Record<string, string>;
  bucketValues: Record<number, number>;
  sum: number;
  count: number;
}

/**
 * Adds up outcomes and durations until the next scrape. prom-client hashes and checks the labels for each observation,
 * which is a tenth of the cost of a packed call.
 */
export class Tally {
  #series = new Map<string, Series>();

  readonly #counter: Counter;
  readonly #histogram: Histogram;

  /** Registers a counter of outcomes and a histogram of durations, which share one label. */
  constructor(
    registry: Registry,
    private readonly labelName: string,
    outcomes: Description,
    durations: Description,
  ) {
    const shared = { registers: [registry], collect: () => this.#flush() };
    this.#counter = new Counter({ ...shared, ...outcomes, labelNames: [labelName, 'outcome'] });
    this.#histogram = new Histogram({ ...shared, ...durations, labelNames: [labelName], buckets: DURATION_BUCKETS });
    // A reset must also drop what has not been flushed yet.
    for (const metric of [this.#counter, this.#histogram]) {
      const reset = metric.reset.bind(metric);
      metric.reset = () => {
        this.#flush();
        reset();
      };
    }
  }

  /** Without `seconds`, only the outcome is counted. */
  add(label: string, outcome: string, seconds: number | undefined): void {
    let series = this.#series.get(label);
    if (!series) {
      series = { outcomes: {}, buckets: Array(DURATION_BUCKETS.length + 1).fill(0), sum: 0 };
      this.#series.set(label, series);
    }
    series.outcomes[outcome] = (series.outcomes[outcome] ?? 0) + 1;
    if (seconds === undefined) return;
    let index = 0;
    while (seconds > (DURATION_BUCKETS[index] ?? Infinity)) index++;
    (series.buckets[index] as number)++;
    series.sum += seconds;
  }

  #flush(): void {
    const all = this.#series;
    this.#series = new Map();
    for (const [label, series] of all) {
      const labels = { [this.labelName]: label };
      for (const [outcome, count] of Object.entries(series.outcomes)) this.#counter.inc({ ...labels, outcome }, count);
      if (series.buckets.some(Boolean)) this.#addDurations(labels, series);
    }
  }

  /** prom-client has no way to observe many values at once, so this adds to its series directly. */
  #addDurations(labels: Record<string, string>, { buckets, sum }: Series): void {
    const { hashMap } = this.#histogram as unknown as { hashMap: Record<string, HistogramSeries> };
    const find = (): HistogramSeries | undefined =>
      Object.values(hashMap).find((each) => each.labels[this.labelName] === labels[this.labelName]);
    if (!find()) this.#histogram.zero(labels);
    const series = find() as HistogramSeries;
    series.sum += sum;
    for (const [index, count] of buckets.entries()) {
      const bound = DURATION_BUCKETS[index];
      series.count += count;
      if (bound !== undefined) series.bucketValues[bound] = (series.bucketValues[bound] ?? 0) + count;
    }
  }
}
