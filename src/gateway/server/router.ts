import { parse as parseQuery } from 'node:querystring';
import parseUrl from 'parseurl';
import { match } from 'path-to-regexp';
import { messageOf } from '../../base/log.js';
import { type Problem, problemResponse } from '../../http/response/problem.js';
import { HttpResponse } from '../../http/response/response.js';
import { toRouterPath } from '../config/paths.js';
import type { GatewayRequest } from './request.js';
import { inOrder, type Step } from './steps.js';

/** The steps that serve one method on one path. */
export interface Mount {
  method: string;
  path: string;
  steps: Step[];
}

export const get = (path: string, step: Step): Mount => ({ method: 'GET', path, steps: [step] });

/**
 * The step that runs the first mount that matches a request. Matching ignores case and a trailing slash.
 * `beforeRefusal` runs before the router's own 400, 404 or 405, and may answer instead.
 */
export function route(mounts: Mount[], beforeRefusal?: Step): Step {
  const routes = mounts.map(({ method, path, steps }) => {
    const pattern = toRouterPath(path);
    return {
      pattern,
      methods: method === 'GET' ? ['GET', 'HEAD'] : [method],
      matches: match(pattern === '/' ? pattern : pattern.replace(/\/+$/, '')),
      serve: inOrder(steps),
    };
  });

  const refuse = (request: GatewayRequest, problem: Problem, response?: HttpResponse): ReturnType<Step> => {
    const refusal: Step = () => problemResponse(problem, response);
    return inOrder(beforeRefusal ? [beforeRefusal, refusal] : [refusal])(request);
  };

  return (request) => {
    const path = pathnameOf(request);
    let allowed: string[] | undefined;
    for (const { pattern, methods, matches, serve } of routes) {
      let found: ReturnType<typeof matches>;
      try {
        found = path !== undefined && matches(path);
      } catch (error) {
        request.failure = messageOf(error);
        return refuse(request, {
          status: 400,
          code: 'INVALID_REQUEST',
          detail: 'The path is not valid percent-encoding.',
        });
      }
      if (!found) continue;
      if (methods.includes(request.method)) {
        request.route = pattern;
        request.params = found.params;
        const mark = request.url.indexOf('?');
        if (mark !== -1) request.query = parseQuery(request.url.slice(mark + 1), '&', '=', { maxKeys: 0 });
        return serve(request);
      }
      allowed = [...(allowed ?? []), ...methods];
    }
    if (!allowed) return refuse(request, { status: 404, code: 'NOT_FOUND', detail: 'There is no such route.' });
    const allow = [...new Set(allowed)].join(', ');
    const response = new HttpResponse().setHeader('allow', allow);
    return refuse(request, { status: 405, code: 'METHOD_NOT_ALLOWED', detail: `Use ${allow}.` }, response);
  };
}

/** Also handles the absolute URL that a client would send to a proxy. `undefined` if that URL cannot be parsed. */
function pathnameOf({ req }: GatewayRequest): string | undefined {
  try {
    return parseUrl(req)?.pathname ?? undefined;
  } catch {
    return undefined;
  }
}
