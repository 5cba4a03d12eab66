/** What is used of a `Registry`. Those of prom-client and @prometheus-io/client both have it, but their types differ. */
export interface AnyRegistry {
  readonly contentType: string;
  metrics(): Promise<string>;
  registerMetric(metric: never): void;
  getSingleMetric(name: string): unknown;
}
