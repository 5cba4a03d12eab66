import { type Config, type LongRoutes, longRoutesOf, type RouteConfig } from '../config/load.js';
import { type ParsedPath, parsePath } from '../config/paths.js';
import { describeInput, embed } from './openapi-input.js';

type Json = Record<string, unknown>;

const string = { type: 'string' };

const PROBLEM_SCHEMA = {
  type: 'object',
  required: ['status', 'code'],
  properties: {
    type: string,
    title: string,
    status: { type: 'integer' },
    code: string,
    detail: string,
    delivered: { enum: ['no', 'maybe', 'yes'], description: 'Whether a worker got the request.' },
    data: {},
    errors: { type: 'array', items: { type: 'object', properties: { path: string, message: string } } },
  },
};

const problem = (description: string): Json => ({
  description,
  content: { 'application/problem+json': { schema: { $ref: '#/components/schemas/Problem' } } },
});

const REPLIES = {
  200: { description: "The worker's reply.", content: { '*/*': {}, 'text/event-stream': {} } },
  204: { description: 'An empty reply.' },
  503: problem('The service is unreachable or overloaded.'),
  504: problem('The service did not answer in time.'),
  default: problem('The worker failed.'),
};

const ONE_WAY = {
  202: { description: 'The broker has the message. No reply follows.' },
  503: REPLIES[503],
  504: problem('The broker did not confirm the message in time.'),
};

const POLL_HEADERS = { Location: { schema: string }, 'Retry-After': { schema: { type: 'integer' } } };
const REPLAY_HEADERS = { 'Idempotent-Replayed': { schema: { const: 'true' } } };
const UNAUTHORIZED = problem('The bearer token is missing or not valid.');

const PENDING = {
  description: 'The work is under way; ask at Location.',
  headers: POLL_HEADERS,
  content: {
    'application/json': {
      schema: {
        type: 'object',
        properties: { id: string, status: { const: 'pending' }, location: string, progress: {} },
      },
    },
  },
};

const header = (name: string, description: string, required = false): Json => ({
  name,
  in: 'header',
  description,
  required,
  schema: string,
});

function resultOperations({ token }: LongRoutes): Json {
  const security = { none: undefined, optional: [{ bearer: [] }, {}], required: [{ bearer: [] }] }[token];
  const failures = {
    401: security && UNAUTHORIZED,
    404: problem("The id is unknown, expired or someone else's."),
    503: problem('The result store or the service is unreachable.'),
  };
  return {
    parameters: [{ name: 'id', in: 'path', required: true, schema: string }],
    get: {
      summary: 'The outcome of a long call',
      security,
      parameters: [header('Prefer', 'wait=N waits up to N seconds for the outcome.')],
      responses: {
        ...REPLIES,
        200: { ...REPLIES[200], content: { '*/*': {} } },
        202: PENDING,
        ...failures,
        410: problem('The call was cancelled.'),
      },
    },
    delete: {
      summary: 'Cancel a long call',
      security,
      responses: { 204: { description: 'Cancelled.' }, ...failures, 409: problem('The call has ended already.') },
    },
  };
}

/** The OpenAPI 3.1 description of the routes. */
export function describeRoutes(config: Config, version: string): Json {
  const paths: Record<string, Json> = {};
  const schemas: Json = { Problem: PROBLEM_SCHEMA };
  // OpenAPI forbids two templates that differ only in the names of their parameters.
  const byShape = new Map<string, ParsedPath>();
  for (const [index, route] of config.routes.entries()) {
    const own = parsePath(route.path) as ParsedPath;
    const path = byShape.get(own.shape) ?? own;
    byShape.set(own.shape, path);
    const name = `Request${index + 1}`;
    const ref = `#/components/schemas/${name}`;
    if (route.schema) schemas[name] = embed(route.schema.source, ref);
    paths[path.template] = { ...paths[path.template], [route.method.toLowerCase()]: operation(route, path, ref) };
  }
  const long = longRoutesOf(config);
  if (long.routes.some((route) => route.async)) paths[long.path.replace(':id', '{id}')] = resultOperations(long);
  const securitySchemes = config.authenticate && { bearer: { type: 'http', scheme: 'bearer', bearerFormat: 'JWT' } };
  return {
    openapi: '3.1.0',
    info: { title: 'stashbridge gateway', version },
    paths,
    components: { schemas, securitySchemes },
  };
}

function operation(route: RouteConfig, path: ParsedPath, ref: string): Json {
  const { parameters, body } = describeInput(route, path, ref);
  return {
    summary: route.summary,
    security: route.auth ? [{ bearer: [] }] : undefined,
    parameters: [
      ...parameters,
      ...(route.async ? [header('Prefer', 'respond-async asks for a 202; with wait=N, only after N seconds.')] : []),
      ...(route.idempotency
        ? [header('Idempotency-Key', 'Makes a retry safe.', route.idempotency === 'required')]
        : []),
    ],
    requestBody: body,
    responses: {
      ...(route.oneWay ? ONE_WAY : REPLIES),
      400: problem('The request is malformed or breaks its schema.'),
      401: route.auth ? UNAUTHORIZED : undefined,
      ...(route.async && { 202: PENDING }),
      ...(route.idempotency && {
        200: { ...REPLIES[200], headers: REPLAY_HEADERS },
        409: {
          ...problem('The first request with this key is still running.'),
          headers: route.async ? POLL_HEADERS : undefined,
        },
        422: problem('This key was used for another request.'),
      }),
      413: body && problem('The body is too large.'),
      415:
        body && route.input === 'fields'
          ? problem('The body is neither a JSON object nor a form without files.')
          : undefined,
    },
  };
}
