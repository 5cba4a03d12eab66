import type { Logger } from '../../../base/log.js';
import { hash } from '../../../http/request/fingerprint.js';
import { problemResponse } from '../../../http/response/problem.js';
import { HttpResponse } from '../../../http/response/response.js';
import { type Config, nameOf, type RouteConfig } from '../../config/load.js';
import type { Step } from '../steps.js';
import { networkOf } from './address.js';
import { LocalCount } from './local-count.js';
import { SharedCounts } from './shared-counts.js';

/** Makes the steps that count requests by verified subject, or else by address, and answer 429 over the limit. */
export class RateLimits {
  /** The top-level limit. A client has a single count across all the paths that this limit covers. */
  readonly general: Step | undefined;
  readonly #shared: SharedCounts | undefined;

  constructor({ rateLimit, store = 'memory', results }: Config, logger: Logger) {
    if (store !== 'memory')
      this.#shared = new SharedCounts({
        url: store,
        prefix: results?.prefix ?? 'stashbridge:',
        tls: results?.tls,
        logger,
      });
    this.general = rateLimit && this.#step('', rateLimit);
  }

  /** A route's own limit takes the place of the general one. */
  of(route: RouteConfig): Step | undefined {
    if (route.rateLimit === false) return undefined;
    return typeof route.rateLimit === 'object' ? this.#step(nameOf(route), route.rateLimit) : this.general;
  }

  close(): void {
    this.#shared?.close();
  }

  #step(name: string, { limit, interval }: NonNullable<Config['rateLimit']>): Step {
    const local = new LocalCount(limit, interval);
    const detail = `Too many requests: the limit is ${limit} in ${interval / 1000} s.`;

    return async (request) => {
      const { identity, ip = '' } = request;
      // A hash has a fixed size, and keeps subjects and addresses out of Redis.
      const client = identity ? hash(name, identity.issuer, identity.subject) : hash(name, networkOf(ip));
      // The local count is always kept, so that it is up to date when Redis fails.
      const own = local.add(client);
      const [requests, left] = (await this.#shared?.add(client, interval)) ?? (await own);
      if (requests <= limit) return undefined;
      request.failure = 'RATE_LIMITED';
      const seconds = Math.max(1, Math.ceil(left / 1000));
      const response = new HttpResponse().setHeader('retry-after', String(seconds));
      return problemResponse({ status: 429, code: 'RATE_LIMITED', detail, delivered: 'no' }, response);
    };
  }
}
