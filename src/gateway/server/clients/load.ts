import type { Logger } from '../../../base/log.js';
import type { Config } from '../../config/load.js';
import type { Step } from '../steps.js';
import type { RateLimits } from './rate-limits.js';

// Proxy trust, CORS and rate limits are imported, with their libraries, only if the config uses them.

/** The steps that come before routing. */
export async function loadClientSteps({ trustProxy, cors, routes }: Config): Promise<Step[]> {
  const steps: Step[] = [];
  if (trustProxy) steps.push((await import('./trust-proxy.js')).trustProxy(trustProxy));
  if (cors) steps.push((await import('./cors.js')).allowOrigins(cors, routes));
  return steps;
}

export async function loadRateLimits(config: Config, logger: Logger): Promise<RateLimits | undefined> {
  if (!config.rateLimit && !config.routes.some((route) => route.rateLimit)) return undefined;
  return new (await import('./rate-limits.js')).RateLimits(config, logger);
}
