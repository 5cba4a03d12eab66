import { expectationOf } from '../../http/input/convert-on-worker.js';
import type { Expectation } from '../../http/input/expectation.js';
import type { LiveSchema } from '../../http/input/message.js';
import { BridgeError } from '../../wire/errors.js';
import type { JsonSchema } from '../../wire/json-schema.js';
import type { RouteConfig } from '../config/load.js';
import type { LiveSchemas } from './route-schemas.js';

/** The request schema of a route that has none of its own, as its workers describe it. */
export class LiveInput implements LiveSchema {
  #source: JsonSchema | undefined;
  #expected: Expectation | undefined;
  #asking: Promise<void> | undefined;
  #asked = false;
  /** Whether a worker serves the route without describing itself, so that there is nothing to wait for. */
  #undescribed = false;

  constructor(
    private readonly schemas: LiveSchemas,
    private readonly route: RouteConfig,
  ) {}

  get isKnown(): boolean {
    return this.#undescribed || this.schemas.hasWorker(this.route);
  }

  learn(timeout: number): Promise<void> | undefined {
    // A one-way route hears from no worker, so it cannot tell when one has started.
    if (this.#undescribed && this.route.oneWay && !this.schemas.hasWorker(this.route)) void this.schemas.current();
    if (this.isKnown) return undefined;
    this.#asking ??= this.schemas.findWorker(this.route, timeout).then(() => {
      this.#asking = undefined;
      this.#asked = true;
    });
    return this.#asking;
  }

  expected(): Expectation | undefined {
    const { request, keepsText } = this.schemas.of(this.route);
    const source = keepsText ? undefined : request;
    if (source !== this.#source) this.#expected = source && expectationOf(source);
    this.#source = source;
    return this.#expected;
  }

  /** A response shows that the route has a worker, unless `failed` has just said otherwise. */
  answered(): void {
    if (this.#asked) this.#undescribed = true;
  }

  failed(error: unknown): void {
    const remote = error instanceof BridgeError ? error.remote : undefined;
    // An error of the gateway's own does not show that the route has a worker.
    if (!remote) this.#asked = false;
    // A worker has refused a message, perhaps by a newer schema. No request waits for this.
    else if (remote.code === 'INVALID_REQUEST') void this.schemas.current();
  }
}
