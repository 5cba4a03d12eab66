import { dirname, resolve } from 'node:path';
import { createSecureContext } from 'node:tls';
import { messageOf } from '../../base/log.js';
import { DEFAULT_TIMEOUT } from '../../bridge/options.js';
import { DEFAULT_RESULTS_PATH } from '../../http/long/results.js';
import { findConflict } from '../../http/options.js';
import { checkCertificateLogin } from '../../transport/login/mechanism.js';
import type { ConnectionOptions } from '../../transport/settings.js';
import { credentialsFromFile } from '../password-file.js';
import { type Authenticate, createAuthenticate } from '../server/auth.js';
import { type BodySchema, compileBodySchema } from '../validation/body-schema.js';
import { findBareSeconds } from './bare-durations.js';
import { OPENAPI_PATH, PROBE_PATHS, parsePath } from './paths.js';
import { type ConfigFile, configSchema } from './schema.js';
import { findShadowedRoutes } from './shadowed-routes.js';
import { type KeyPath, readText, YamlFile } from './yaml-file.js';

export type RouteConfig = Omit<ConfigFile['routes'][number], 'schema' | 'replySchema'> & {
  schema?: BodySchema;
  replySchema?: Record<string, unknown>;
};

/** A validated config, with the contents of the certificate, key and schema files that it names. */
export interface Config extends Omit<ConfigFile, 'routes' | 'auth' | 'https'> {
  https?: ConfigFile['tls'];
  routes: RouteConfig[];
  authenticate?: Authenticate;
}

/** Needs no broker and no network. Throws a ConfigError that lists the mistakes, and adds to `warnings`. */
export function loadConfig(name: string, env: NodeJS.ProcessEnv, warnings: string[] = []): Config {
  const file = new YamlFile(name).substitute(env);
  const parsed = configSchema.safeParse(file.value ?? {}, { reportInput: true });
  for (const issue of parsed.error?.issues ?? []) {
    const paths = issue.code === 'unrecognized_keys' ? issue.keys.map((key) => [...issue.path, key]) : [issue.path];
    for (const path of paths)
      file.report(path, issue.input === undefined ? `missing; ${issue.message}` : issue.message);
  }
  file.check();
  warnings.push(...findBareSeconds(file));
  const { auth, https, tls, results, routes, passwordFile, ...rest } = parsed.data as ConfigFile;

  function at<Result>(path: KeyPath, load: () => Result): Result | undefined {
    try {
      return load();
    } catch (error) {
      file.report(path, messageOf(error));
      return undefined;
    }
  }
  const beside = (path: string): string => resolve(dirname(name), path);
  const pem = (source: string | undefined): string | undefined => {
    if (source === undefined || source.includes('-----BEGIN')) return source;
    try {
      return readText(beside(source));
    } catch {
      // The error does not quote the value, because what looks like a wrong path may be a private key.
      throw new Error('expected PEM text, or the path of a readable PEM file');
    }
  };

  function readTls(path: KeyPath, section: ConfigFile['tls']): ConfigFile['tls'] {
    if (!section) return undefined;
    const [ca, cert, key] = (['ca', 'cert', 'key'] as const).map((part) =>
      at([...path, part], () => pem(section[part])),
    );
    at(path, () => {
      try {
        createSecureContext({ ca, cert, key, passphrase: section.passphrase });
      } catch (error) {
        throw new Error(
          `expected a certificate in cert, and its private key in key with any passphrase (${messageOf(error)})`,
        );
      }
    });
    return { ...section, ca, cert, key };
  }

  const readSchema = (source: string | object): BodySchema =>
    compileBodySchema(typeof source === 'string' ? new YamlFile(beside(source)).value : source);

  if (passwordFile) {
    at(['passwordFile'], () => readText(beside(passwordFile)));
    // This throws if the URLs name different users.
    at(['passwordFile'], () => credentialsFromFile(passwordFile, rest.url));
  }
  if (results?.tls && rest.store?.startsWith('redis:'))
    file.report(['results', 'tls'], 'expected a rediss:// store; redis:// is not encrypted');
  if (rest.cors?.credentials && rest.cors.origins.includes('*'))
    file.report(['cors', 'origins'], 'expected a list of origins; "*" cannot go with credentials');
  const config: Config = {
    ...rest,
    passwordFile: passwordFile && beside(passwordFile),
    https: readTls(['https'], https),
    tls: readTls(['tls'], tls),
    results: results && { ...results, tls: readTls(['results', 'tls'], results.tls) },
    authenticate: auth && at(['auth'], () => createAuthenticate({ ...auth, publicKey: pem(auth.publicKey) })),
    routes: routes.map(({ schema, replySchema, ...route }, index) => ({
      ...route,
      auth: route.auth ?? auth !== undefined,
      schema: at(['routes', index, 'schema'], () => (schema ? readSchema(schema) : undefined)),
      replySchema: at(['routes', index, 'replySchema'], () =>
        replySchema ? readSchema(replySchema).source : undefined,
      ),
    })),
  };
  checkRoutes(config, auth !== undefined, file);
  file.check();
  // This check comes last, or a certificate that could not be read would be reported a second time, as missing.
  at(['url'], () => checkCertificateLogin(loginOf(config)));
  file.check();
  const long = longRoutesOf(config);
  warnings.push(...findShadowedRoutes(file, routes, long.routes.length > 0 ? long.path : undefined));
  return config;
}

export function timeoutOf(route: RouteConfig, config: Config): number {
  return route.timeout ?? config.timeout ?? DEFAULT_TIMEOUT;
}

export function loginOf({ url, tls, passwordFile }: Config): ConnectionOptions {
  return { url, tls, credentials: passwordFile ? credentialsFromFile(passwordFile, url) : undefined };
}

/** The name under which a route's results and rate-limit counts are stored. It is the same in every gateway. */
export function nameOf({ method, path }: RouteConfig): string {
  return `${method} ${parsePath(path)?.shape}`;
}

export interface LongRoutes {
  routes: RouteConfig[];
  /** The path on which the results of these routes are polled, such as `/results/:id`. */
  path: string;
  /** Whether a poll needs a bearer token. It is `optional` if only some of the routes require a token. */
  token: 'none' | 'optional' | 'required';
}

/** The routes that make long calls, which are those with `async` or `idempotency`. */
export function longRoutesOf(config: Config): LongRoutes {
  const routes = config.routes.filter((route) => route.async || route.idempotency);
  const path = `${config.results?.path ?? DEFAULT_RESULTS_PATH}/:id`;
  if (!routes.some((route) => route.auth)) return { routes, path, token: 'none' };
  return { routes, path, token: routes.every((route) => route.auth) ? 'required' : 'optional' };
}

function checkRoutes(config: Config, hasAuth: boolean, file: YamlFile): void {
  const { routes, admin } = config;
  const long = longRoutesOf(config);
  const taken = new Map(
    [OPENAPI_PATH, ...(admin ? [] : PROBE_PATHS)].map((path) => [`GET ${path}`, 'the gateway itself']),
  );
  for (const method of long.routes.length > 0 ? ['GET', 'DELETE'] : [])
    taken.set(`${method} ${parsePath(long.path)?.shape}`, 'results.path');
  for (const [index, route] of routes.entries()) {
    const { method, path, auth, async } = route;
    const key = nameOf(route);
    const owner = taken.get(key);
    if (owner)
      file.report(['routes', index, 'path'], `expected a route of its own; ${method} ${path} is taken by ${owner}`);
    taken.set(key, `routes[${index}]`);
    const conflict = findConflict(route);
    if (conflict) file.report(['routes', index, conflict.option], conflict.reason);
    const deadline = timeoutOf(route, config);
    if (typeof async === 'object' && (async.after ?? 0) >= deadline)
      file.report(['routes', index, 'async', 'after'], `expected less than the route's timeout of ${deadline} ms`);
    if (route.replyStatus && (route.oneWay || (async && route.replyStatus === 202)))
      file.report(
        ['routes', index, 'replyStatus'],
        'cannot go with oneWay, or be 202 with async; the gateway answers 202',
      );
    if (route.scopes?.length && !auth)
      file.report(['routes', index, 'scopes'], 'expected a route that requires a token, and a top-level auth section');
    if (route.rateLimit === true && !config.rateLimit)
      file.report(
        ['routes', index, 'rateLimit'],
        'expected { limit, interval }, since there is no top-level rateLimit',
      );
    if (auth && !hasAuth)
      file.report(['routes', index, 'auth'], 'expected a top-level auth section that says how to check tokens');
  }
}
