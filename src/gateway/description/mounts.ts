import { match } from 'path-to-regexp';
import { HttpResponse } from '../../http/response/response.js';
import { JSON_TYPE } from '../../wire/body.js';
import type { Config } from '../config/load.js';
import { OPENAPI_PATH, toRouterPath } from '../config/paths.js';
import { get, type Mount } from '../server/router.js';
import type { Step } from '../server/steps.js';
import { serveDocs } from './docs-page.js';
import { describeRoutes } from './openapi.js';
import { asPlainText } from './plain-text.js';
import type { LiveSchemas, RouteSchemas } from './route-schemas.js';

const DOCS_PATH = '/docs';

/** The location is relative, because a proxy may have put a prefix before the path. */
const leadToDocs: Step = () => new HttpResponse(302).setHeader('location', `.${DOCS_PATH}`);

const takesDocs = ({ method, path }: Mount): boolean =>
  method === 'GET' && match(toRouterPath(path).replace(/\/+$/, ''))(DOCS_PATH) !== false;

const forViewer = ({ request, reply, streams }: RouteSchemas): RouteSchemas => ({
  streams,
  request: request && asPlainText(request),
  reply: reply && asPlainText(reply),
});

/** Adds /openapi.json before the configured routes, and /docs and / after them. The first matching mount wins. */
export function withDescription(routes: Mount[], config: Config, live: LiveSchemas): Mount[] {
  function serveDocument(adapt: (schemas: RouteSchemas) => RouteSchemas): Step {
    const written = new WeakMap<RouteSchemas[], Buffer>();
    return async () => {
      const schemas = await live.current();
      const response = new HttpResponse().setHeader('content-type', JSON_TYPE);
      response.body = written.get(schemas) ?? Buffer.from(JSON.stringify(describeRoutes(config, schemas.map(adapt))));
      written.set(schemas, response.body);
      return response;
    };
  }

  const asTheyAre = serveDocument((schemas) => schemas);
  const mounts = [get(OPENAPI_PATH, asTheyAre), ...routes];
  if (config.docs === false || routes.some(takesDocs)) return mounts;
  return [...mounts, get(DOCS_PATH, serveDocs(serveDocument(forViewer))), get('/', leadToDocs)];
}
