/** The part of a `Registry` that we use. The differing types of prom-client and @prometheus-io/client both fit. */
export interface AnyRegistry {
  readonly contentType: string;
  metrics(): Promise<string>;
  registerMetric(metric: never): void;
  getSingleMetric(name: string): unknown;
}
