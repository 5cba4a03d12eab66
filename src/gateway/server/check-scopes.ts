import { problemResponse } from '../../http/response/problem.js';
import { HttpResponse, type MaybeResponse } from '../../http/response/response.js';
import type { GatewayRequest } from './request.js';

/** The step that refuses a token unless it has all of these scopes. */
export function checkScopes(scopes: string[]): (request: GatewayRequest) => MaybeResponse {
  const challenge = `Bearer realm="stashbridge", error="insufficient_scope", scope="${scopes.join(' ')}"`;
  return (request) => {
    // Identity providers name the claim `scope` or `scp`, and make it an array or a space-separated string.
    const { scope, scp } = request.identity?.payload ?? {};
    const granted = [scope, scp].flatMap((claim) => (typeof claim === 'string' ? claim.split(' ') : claim));
    const missing = scopes.filter((needed) => !granted.includes(needed));
    if (missing.length === 0) return undefined;
    const detail = `The token lacks the ${missing.length === 1 ? 'scope' : 'scopes'} ${missing.join(', ')}.`;
    request.failure = detail;
    const response = new HttpResponse().setHeader('www-authenticate', challenge);
    return problemResponse({ status: 403, code: 'FORBIDDEN', detail }, response);
  };
}
