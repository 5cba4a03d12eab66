import { messageOf } from '../../base/log.js';
import { pickOptions } from '../../base/options.js';
import { Bridge } from '../../bridge/bridge.js';
import type { Caller } from '../../bridge/types.js';
import type { Bridge as PublicBridge } from '../../create.js';
import { Endpoint, type RouteHooks } from '../../http/endpoint.js';
import { unknownResult } from '../../http/long/poll.js';
import { Results } from '../../http/long/results.js';
import { type RouteOptions, routeRules } from '../../http/options.js';
import { isClientFacing } from '../../http/response/problem.js';
import { serveEndpoint } from '../../http/rpc.js';
import type { ResultStore } from '../../results/store.js';
import { traceHttp } from '../../telemetry/tracing.js';
import { BridgeError } from '../../wire/errors.js';
import { type Config, longRoutesOf, nameOf, type RouteConfig } from '../config/load.js';
import { LiveInput } from '../description/live-input.js';
import type { LiveSchemas } from '../description/route-schemas.js';
import { checkScopes } from './check-scopes.js';
import { checkToken } from './check-token.js';
import type { GatewayRequest } from './request.js';
import type { Mount } from './router.js';
import { internalError, type Step } from './steps.js';

/** A route without `auth` omits these hooks, so that its results have no owner, even if a poll carries a token. */
const identityHooks: Pick<RouteHooks<GatewayRequest>, 'subject' | 'issuer' | 'claims'> = {
  subject: ({ identity }) => identity?.subject,
  issuer: ({ identity }) => identity?.issuer,
  claims: ({ identity }) => identity?.claims,
};

const ip = (request: GatewayRequest): string | undefined => request.ip;

function noteForLog(error: unknown, request: GatewayRequest): void {
  // A client's mistake is logged by its code alone, since the message can quote the body.
  request.failure =
    error instanceof BridgeError && error.status < 500 ? (error.remote ?? error).code : messageOf(error);
  if (error instanceof BridgeError) request.timeoutReason = error.reason;
}

const fail: RouteHooks<GatewayRequest>['fail'] = (error, request, response, endpoint) => {
  noteForLog(error, request);
  return isClientFacing(error) ? endpoint.replyHeaders.problem(error, response) : internalError(response);
};

/** Builds the steps of a configured route. Add here any step that applies to individual routes. */
export function mountOf(
  route: RouteConfig,
  config: Config,
  bridge: Caller,
  schemas: LiveSchemas,
  limit: Step | undefined,
): Mount {
  const { method, path, target, auth, scopes, schema } = route;
  const options = pickOptions<RouteOptions>(route, routeRules);
  const core = Bridge.coreOf('gateway', bridge);
  const name = nameOf(route);
  const authorize = scopes?.length ? checkScopes(scopes) : undefined;
  const live = schema ? undefined : new LiveInput(schemas, route);
  const hooks: RouteHooks<GatewayRequest> = {
    fail(error, ...rest) {
      live?.failed(error);
      return fail(error, ...rest);
    },
    failedLate: noteForLog,
    ip,
    authorizePoll: authorize,
    validate: schema?.validate,
    schema: schema?.source,
    liveSchema: live,
    ...(auth && identityHooks),
  };
  const call = serveEndpoint(new Endpoint(core, target, { ...options, name }, hooks));
  const callAndWatch: typeof call = async (request) => {
    const response = await call(request);
    if (response) live?.answered();
    return response;
  };
  const serve: typeof call = (request) => (live?.isKnown === false ? callAndWatch(request) : call(request));
  const token = auth && config.authenticate ? checkToken(config.authenticate, core.logger, limit) : undefined;
  const checks = [token, limit, authorize].filter((step) => step !== undefined);
  return { method, path, steps: [...checks, (request) => traceHttp(request, serve)] };
}

export function resultMounts(
  config: Config,
  bridge: PublicBridge,
  store: ResultStore,
  limit: Step | undefined,
): Mount[] {
  const { path, token } = longRoutesOf(config);
  const options = { store, path: config.results?.path, retention: config.results?.retention };
  const results = new Results(bridge, options, { ownsStore: true });
  const serve: Step = (request) => {
    const id = results.idOf(request.method, request.url);
    return id === undefined ? unknownResult() : results.serve(id, request);
  };
  const { logger } = Bridge.coreOf('gateway', bridge);
  const checks =
    config.authenticate && token !== 'none'
      ? [checkToken(config.authenticate, logger, limit, token === 'required')]
      : [];
  if (limit) checks.push(limit);
  return ['GET', 'DELETE'].map((method) => ({ method, path, steps: [...checks, serve] }));
}
