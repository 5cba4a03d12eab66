import type { Logger } from '../../base/log.js';
import { type Problem, problemResponse } from '../../http/response/problem.js';
import { HttpResponse, type MaybeResponse } from '../../http/response/response.js';
import type { Authenticate, Identity } from './auth.js';
import type { GatewayRequest } from './request.js';
import type { Step } from './steps.js';

/**
 * The step that verifies a bearer token. If `required` is false, a request with no token continues with no identity. A
 * refused request never reaches the rate-limit step, so it is counted against `limit` here.
 */
export function checkToken(authenticate: Authenticate, logger: Logger, limit: Step | undefined, required = true): Step {
  async function answer(request: GatewayRequest, verifying: Promise<Identity | Problem>): Promise<MaybeResponse> {
    const verdict = await verifying;
    if (!('status' in verdict)) return accept(request, verdict);
    const tooMany = await limit?.(request);
    if (tooMany) return tooMany;
    const response = new HttpResponse();
    // RFC 6750 says to leave out the error code if the client sent no bearer token.
    const error = /^Bearer +\S/i.test(request.headers.authorization ?? '') ? ', error="invalid_token"' : '';
    if (verdict.status === 401) response.setHeader('www-authenticate', `Bearer realm="stashbridge"${error}`);
    request.failure = verdict.detail;
    return problemResponse(verdict, response);
  }

  return (request) => {
    const { authorization } = request.headers;
    if (!required && authorization === undefined) return undefined;
    const verdict = authenticate(authorization, logger);
    return verdict instanceof Promise ? answer(request, verdict) : accept(request, verdict);
  };
}

function accept(request: GatewayRequest, identity: Identity): undefined {
  request.identity = identity;
}
