import { type ParsedPath, parsePath, toRouterPath } from './paths.js';
import type { YamlFile } from './yaml-file.js';

interface Route {
  method: string;
  path: string;
}

/** Splits a route's path into segments, in which a parameter appears as `:` and a wildcard as `*`. */
const segmentsOf = ({ path }: Route): string[] =>
  (parsePath(toRouterPath(path)) as ParsedPath).shape.split('/').slice(1);

/** Whether `earlier` matches every request that `later` does. A GET route also serves HEAD. */
function shadows(earlier: Route, later: Route): boolean {
  if (earlier.method !== later.method && !(earlier.method === 'GET' && later.method === 'HEAD')) return false;
  const [wide, narrow] = [segmentsOf(earlier), segmentsOf(later)];
  if (wide.length !== narrow.length && wide.at(-1) !== '*') return false;
  return wide.every((segment, index) => {
    const other = narrow[index];
    return segment === other || (Boolean(other) && (segment === '*' || (segment === ':' && other !== '*')));
  });
}

/** Returns a warning for each route that can never match. `resultsPath`, if given, is matched before all routes. */
export function findShadowedRoutes(file: YamlFile, routes: Route[], resultsPath: string | undefined): string[] {
  const results = resultsPath ? ['GET', 'DELETE'].map((method) => ({ method, path: resultsPath })) : [];
  return routes.flatMap((route, index) => {
    const earlier = [...results, ...routes.slice(0, index)].find((each) => shadows(each, route));
    if (!earlier) return [];
    const advice = results.includes(earlier) ? 'change results.path' : 'move it above that route';
    const cause = `because ${earlier.method} ${earlier.path} comes first`;
    return file.describe(
      ['routes', index, 'path'],
      `${route.method} ${route.path} can never match, ${cause}; ${advice}`,
    );
  });
}
