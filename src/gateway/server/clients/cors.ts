import cors from 'cors';
import { ignore } from '../../../base/time.js';
import { allowList, RESPONSE_HEADERS } from '../../../http/allowed-headers.js';
import { HttpResponse } from '../../../http/response/response.js';
import type { Config, RouteConfig } from '../../config/load.js';
import { METHODS } from '../../config/paths.js';
import type { Step } from '../steps.js';

const OWN_HEADERS = ['allow', 'idempotent-replayed', 'preference-applied', 'www-authenticate', 'x-request-id'];

/** A `*` stands for one or more labels of a host name. */
const toPattern = (origin: string): RegExp =>
  new RegExp(`^${origin.replace(/[^\w*]/g, '\\$&').replace('*', '[\\w-]+(\\.[\\w-]+)*')}$`);

/**
 * The step that answers preflights, and puts the CORS headers on every other response. A preflight passes for any path,
 * method and request header, so that a page can read the 404 or 405 that follows.
 */
export function allowOrigins(settings: NonNullable<Config['cors']>, routes: RouteConfig[]): Step {
  const { origins, credentials, maxAge = 600_000 } = settings;
  const routeHeaders = routes.flatMap((route) => route.responseHeaders ?? []);
  const setHeaders = cors({
    origin: origins.includes('*') ? '*' : origins.map(toPattern),
    credentials,
    methods: [...METHODS],
    exposedHeaders: [...allowList([...RESPONSE_HEADERS, ...OWN_HEADERS], routeHeaders)],
    maxAge: Math.floor(maxAge / 1000),
    preflightContinue: true,
  });

  return (request) => {
    const { method, headers, res } = request;
    const isPreflight = method === 'OPTIONS' && 'origin' in headers && 'access-control-request-method' in headers;
    // `cors` treats any OPTIONS request as a preflight, so other requests are passed as GET. It runs synchronously.
    setHeaders({ method: isPreflight ? 'OPTIONS' : 'GET', headers }, res, ignore);
    if (!isPreflight) return undefined;
    request.route = '(preflight)';
    return new HttpResponse(204);
  };
}
