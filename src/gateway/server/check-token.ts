import type { Logger } from '../../base/log.js';
import { problemResponse } from '../../http/response/problem.js';
import { HttpResponse } from '../../http/response/response.js';
import type { Authenticate } from './auth.js';
import type { Step } from './steps.js';

/**
 * The step that verifies a bearer token. Unless one is `required`, a request without one goes on with no identity.
 * A refused request never reaches a later step, so it is counted against `limit` here.
 */
export function checkToken(authenticate: Authenticate, logger: Logger, limit: Step | undefined, required = true): Step {
  return async (request) => {
    const { authorization } = request.headers;
    if (!required && authorization === undefined) return undefined;
    const verdict = await authenticate(authorization, logger);
    if (!('status' in verdict)) {
      request.identity = verdict;
      return undefined;
    }
    const tooMany = await limit?.(request);
    if (tooMany) return tooMany;
    const response = new HttpResponse();
    // RFC 6750 names no error to a client that has not tried a bearer token.
    const error = /^Bearer +\S/i.test(authorization ?? '') ? ', error="invalid_token"' : '';
    if (verdict.status === 401) response.setHeader('www-authenticate', `Bearer realm="stashbridge"${error}`);
    request.failure = verdict.detail;
    return problemResponse(verdict, response);
  };
}
