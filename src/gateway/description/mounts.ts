import { VERSION } from '../../base/version.js';
import type { Bridge } from '../../create.js';
import { HttpResponse } from '../../http/response/response.js';
import type { Config } from '../config/load.js';
import { OPENAPI_PATH } from '../config/paths.js';
import type { Mount } from '../server/router.js';
import { describeRoutes } from './openapi.js';

/** The paths on which the gateway describes itself, around the configured routes. The first mount that fits wins. */
export function withDescription(routes: Mount[], config: Config, _bridge: Bridge): Mount[] {
  const description = describeRoutes(config, VERSION);
  return [{ method: 'GET', path: OPENAPI_PATH, steps: [() => new HttpResponse().json(200, description)] }, ...routes];
}
