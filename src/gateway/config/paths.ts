/** A route's path: literal text, `:name` for one segment, and `*name` for all the rest. */
const PATH = /^(?=\/)(?:\/(?:[^\s/:*{}()[\]+?!\\#]*|:[a-z_]\w*))*(?:\/\*[a-z_]\w*)?$/i;
const PARAMETER = /[:*](\w+)/g;

export interface ParsedPath {
  parameters: string[];
  /** The path in OpenAPI's syntax, such as `/users/{id}`. */
  template: string;
  /** The path without parameter names, such as `/users/:`. Paths that match the same requests have the same shape. */
  shape: string;
}

export function parsePath(path: string): ParsedPath | undefined {
  const parameters = [...path.matchAll(PARAMETER)].map((match) => match[1] as string);
  if (!PATH.test(path) || new Set(parameters).size < parameters.length) return undefined;
  return {
    parameters,
    template: path.replace(PARAMETER, '{$1}'),
    shape: path
      .replace(/([:*])\w+/g, '$1')
      .replace(/(.)\/$/, '$1')
      .toLowerCase(),
  };
}

/** Percent-encodes non-ASCII characters, because the router matches a request's path before decoding it. */
export const toRouterPath = (path: string): string => path.replace(/[^\0-\x7f]+/g, encodeURIComponent);

export const METHODS = ['GET', 'POST', 'PUT', 'PATCH', 'DELETE', 'HEAD', 'OPTIONS'] as const;
export const PROBE_PATHS = ['/healthz', '/readyz', '/metrics'];
export const OPENAPI_PATH = '/openapi.json';
