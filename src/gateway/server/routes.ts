import { parse as parseQuery } from 'node:querystring';
import { type ErrorRequestHandler, type Request, type RequestHandler, type Response, Router } from 'express';
import { type Logger, messageOf } from '../../base/log.js';
import { Bridge } from '../../bridge/bridge.js';
import type { Caller } from '../../bridge/types.js';
import type { Bridge as PublicBridge } from '../../create.js';
import { Endpoint } from '../../http/endpoint.js';
import { sendUnknown, serveResults } from '../../http/long/results.js';
import { sendError, sendProblem, setHeaders } from '../../http/response/problem.js';
import { serveEndpoint } from '../../http/rpc.js';
import type { ResultStore } from '../../results/store.js';
import { BridgeError, ReplyError } from '../../wire/errors.js';
import { type Config, longRoutesOf, type RouteConfig } from '../config/load.js';
import { parsePath, toRouterPath } from '../config/paths.js';
import type { Authenticate, Identity } from './auth.js';
import { failures, type Serve } from './listener.js';

export interface Mount {
  method: string;
  path: string;
  handlers: RequestHandler[];
}

/** Kept beside the request rather than in it, where nothing that a client sends can reach. */
const identities = new WeakMap<object, Identity>();
const subject = (req: Request): string | undefined => identities.get(req)?.subject;
const issuer = (req: Request): string | undefined => identities.get(req)?.issuer;

/** Unless a token is `required`, a request without one goes on as nobody's. */
function guard(authenticate: Authenticate, logger: Logger, required = true): RequestHandler {
  return async (req, res, next) => {
    if (!required && req.headers.authorization === undefined) return next();
    const verdict = await authenticate(req.headers.authorization, logger);
    if (!('status' in verdict)) {
      identities.set(req, verdict);
      return next();
    }
    if (verdict.status === 401) res.setHeader('www-authenticate', 'Bearer realm="stashbridge"');
    failures.set(res, verdict.detail);
    sendProblem(res, verdict);
  };
}

export function mountOf(route: RouteConfig, config: Config, bridge: Caller): Mount {
  const { method, path, target, auth, schema, summary: _summary, ...options } = route;
  const core = Bridge.coreOf('gateway', bridge);
  const endpoint = new Endpoint(
    core,
    target,
    { ...options, name: `${method} ${parsePath(path)?.shape}`, subject: auth ? subject : undefined, errors: 'next' },
    schema?.validate,
    auth ? issuer : undefined,
  );
  const guards = auth && config.authenticate ? [guard(config.authenticate, core.logger)] : [];
  return { method, path, handlers: [...guards, serveEndpoint(endpoint)] };
}

export function resultMounts(config: Config, bridge: PublicBridge, store: ResultStore): Mount[] {
  const { path, token } = longRoutesOf(config);
  const serve = serveResults(bridge, { store, path: config.results?.path, retention: config.results?.retention }, true);
  const { logger } = Bridge.coreOf('gateway', bridge);
  const guards =
    config.authenticate && token !== 'none' ? [guard(config.authenticate, logger, token === 'required')] : [];
  return ['GET', 'DELETE'].map((method) => ({
    method,
    path,
    handlers: [...guards, serve, (_req, res) => sendUnknown(res)],
  }));
}

/** Express's router alone, straight on node:http: a full Express app would swap every request's prototypes. */
export function route(mounts: Mount[]): Serve {
  const router = Router();
  for (const { method, path, handlers } of mounts)
    router[method.toLowerCase() as 'get'](toRouterPath(path), ...handlers);
  // Only a request that no route took gets this far.
  for (const { method, path } of mounts) {
    router.all(toRouterPath(path), (_req, res, next) => {
      const allowed = [res.getHeader('allow') ?? [], method, method === 'GET' ? 'HEAD' : []].flat().join(', ');
      res.setHeader('allow', [...new Set(allowed.split(', '))].join(', '));
      next();
    });
  }
  router.use(unmatched, failed);

  return (req, res) => {
    const mark = req.url?.indexOf('?') ?? -1;
    (req as Request).query =
      mark === -1 ? {} : parseQuery((req.url as string).slice(mark + 1), '&', '=', { maxKeys: 0 });
    router(req as Request, res as Response, () => unmatched(req as Request, res as Response));
  };
}

function unmatched(_req: Request, res: Response): void {
  if (res.hasHeader('allow'))
    sendProblem(res, { status: 405, code: 'METHOD_NOT_ALLOWED', detail: `Use ${res.getHeader('allow')}.` });
  else sendProblem(res, { status: 404, code: 'NOT_FOUND', detail: 'There is no such route.' });
}

const failed: ErrorRequestHandler = (error: unknown, _req, res, _next) => {
  // A client's mistake is logged by its code alone, since the message can quote the body.
  failures.set(
    res,
    error instanceof BridgeError && error.status < 500 ? (error.remote ?? error).code : messageOf(error),
  );
  if (res.headersSent) res.destroy();
  else if (error instanceof BridgeError || error instanceof ReplyError) {
    // The endpoint has left only the headers that its route allows.
    setHeaders(res, (error.headers ?? {}) as Record<string, string>);
    sendError(res, error);
  } else if (error instanceof URIError)
    sendProblem(res, { status: 400, code: 'INVALID_REQUEST', detail: 'The path is not valid percent-encoding.' });
  else sendProblem(res, { status: 500, code: 'INTERNAL', detail: 'The gateway failed; its log has the cause.' });
};
