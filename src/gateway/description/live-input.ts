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
  /** Whether the route's worker replies to calls but not to discovery, so that waiting for a schema is pointless. */
  #undescribed = false;

  constructor(
    private readonly schemas: LiveSchemas,
    private readonly route: RouteConfig,
  ) {}

  get isKnown(): boolean {
    return this.#undescribed || this.schemas.hasWorker(this.route);
  }

  learn(timeout: number): Promise<void> | undefined {
    // A one-way route gets no replies that would show that a worker has started, so discovery runs in the background.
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

  /**
   * Called after a response. If discovery has run and `failed` has not just cleared `#asked`, the response shows that
   * the route has a worker, so later requests need not wait for discovery.
   */
  answered(): void {
    if (this.#asked) this.#undescribed = true;
  }

  failed(error: unknown): void {
    const remote = error instanceof BridgeError ? error.remote : undefined;
    // An error that the gateway itself raised, such as a timeout, does not show that the route has a worker.
    if (!remote) this.#asked = false;
    // The worker refused the message, perhaps under a newer schema, so the schemas are refreshed in the background.
    else if (remote.code === 'INVALID_REQUEST') void this.schemas.current();
  }
}
