import { VERSION } from '../../base/version.js';
import { type Config, type LongRoutes, longRoutesOf, type RouteConfig } from '../config/load.js';
import { type ParsedPath, parsePath } from '../config/paths.js';
import { type Component, Components, takeName, toName } from './components.js';
import { toDraft2020 } from './draft-2020.js';
import { describeInput } from './openapi-input.js';
import type { RouteSchemas } from './route-schemas.js';

type Json = Record<string, unknown>;

const string = { type: 'string' };
const TYPING = ['type', '$ref', 'allOf', 'anyOf', 'oneOf', 'const', 'enum', 'properties'];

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

const ANY_REPLY = { description: "The worker's reply.", content: { '*/*': {}, 'text/event-stream': {} } };
const EMPTY = { description: 'An empty reply.' };

const FAILURES = {
  503: problem('The service is unreachable or overloaded.'),
  504: problem('The service did not answer in time.'),
  default: problem('The worker failed.'),
};

const ONE_WAY = {
  202: { description: 'The broker has the message. No reply follows.' },
  503: FAILURES[503],
  504: problem('The broker did not confirm the message in time.'),
};

const POLL_HEADERS = { Location: { schema: string }, 'Retry-After': { schema: { type: 'integer' } } };
const REPLAY_HEADERS = { 'Idempotent-Replayed': { schema: { const: 'true' } } };
const UNAUTHORIZED = problem('The bearer token is missing or not valid.');
const FORBIDDEN = problem('The token lacks a scope that this route needs.');
const RATE_LIMITED = {
  ...problem('The client has sent too many requests.'),
  headers: { 'Retry-After': POLL_HEADERS['Retry-After'] },
};

const PENDING = {
  description: 'The work is under way; ask at Location.',
  headers: POLL_HEADERS,
  content: {
    'application/json': {
      schema: {
        type: 'object',
        properties: { id: string, status: { const: 'pending' }, location: string, progress: {} },
        required: ['id', 'status', 'location'],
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

function resultOperations({ token, routes }: LongRoutes, config: Config): Json {
  const security = { none: undefined, optional: [{ bearer: [] }, {}], required: [{ bearer: [] }] }[token];
  const statuses = [200, ...routes.map((route) => route.replyStatus ?? 200)];
  const failures = {
    401: security && UNAUTHORIZED,
    404: problem("The id is unknown, expired or someone else's."),
    429: config.rateLimit ? RATE_LIMITED : undefined,
    503: problem('The result store or the service is unreachable.'),
  };
  return {
    parameters: [{ name: 'id', in: 'path', required: true, schema: string }],
    get: {
      operationId: 'getResult',
      summary: 'The outcome of a long call',
      security,
      parameters: [header('Prefer', 'wait=N waits up to N seconds for the outcome.')],
      responses: {
        ...FAILURES,
        ...Object.fromEntries(statuses.map((status) => [status, { ...ANY_REPLY, content: { '*/*': {} } }])),
        204: EMPTY,
        202: PENDING,
        ...failures,
        410: problem('The call was cancelled.'),
      },
    },
    delete: {
      operationId: 'cancelResult',
      summary: 'Cancel a long call',
      security,
      responses: { 204: { description: 'Cancelled.' }, ...failures, 409: problem('The call has ended already.') },
    },
  };
}

/** Builds the OpenAPI 3.1 document. `routeSchemas` is in the same order as `config.routes`. */
export function describeRoutes(config: Config, routeSchemas: RouteSchemas[]): Json {
  const paths: Record<string, Json> = {};
  const components = new Components(
    (whole, pointer) => whole + toName(pointer.slice(pointer.lastIndexOf('/'))),
    toDraft2020,
  );
  components.add('Problem', PROBLEM_SCHEMA);
  const ids = new Set(['getResult', 'cancelResult']);
  // OpenAPI forbids two templates that differ only in the names of their parameters.
  const byShape = new Map<string, ParsedPath>();
  for (const [index, route] of config.routes.entries()) {
    const own = parsePath(route.path) as ParsedPath;
    const path = byShape.get(own.shape) ?? own;
    byShape.set(own.shape, path);
    const { request, reply, streams } = routeSchemas[index] ?? {};
    const words = toName(route.path.replace(/[:*]/g, ' by ')) || 'Root';
    const operationId = takeName(route.method.toLowerCase() + words, ids);
    const name = toName(operationId);
    const input = describeInput(route, request && components.add(`${name}Request`, request), path);
    const described = {
      operationId,
      ...operation(route, config, input, reply && components.add(`${name}Reply`, reply), streams),
    };
    paths[path.template] = { ...paths[path.template], [route.method.toLowerCase()]: described };
  }
  const long = longRoutesOf(config);
  if (long.routes.some((route) => route.async))
    paths[long.path.replace(':id', '{id}')] = resultOperations(long, config);
  const securitySchemes = config.authenticate && { bearer: { type: 'http', scheme: 'bearer', bearerFormat: 'JWT' } };
  return {
    openapi: '3.1.0',
    info: { title: config.info?.title ?? 'stashbridge gateway', version: config.info?.version ?? VERSION },
    paths,
    components: { schemas: components.schemas, securitySchemes },
  };
}

/**
 * A handler's string is sent as text, streamed items as a JSON array, and any other value as JSON. The event stream is
 * given the same schema, because a generated client types the reply as the union over all media types.
 */
function describeReply({ source, $ref }: Component, streams: boolean): Json {
  const type = source.type === 'string' && !streams ? 'text/plain' : 'application/json';
  const schema = streams ? { type: 'array', items: { $ref } } : { $ref };
  return { ...ANY_REPLY, content: { [type]: { schema }, 'text/event-stream': { schema } } };
}

function operation(
  route: RouteConfig,
  config: Config,
  input: ReturnType<typeof describeInput>,
  replySchema: Component | undefined,
  streams = false,
): Json {
  const { replyStatus: status = 200 } = route;
  const content = replySchema ? describeReply(replySchema, streams) : ANY_REPLY;
  const reply = { ...(status === 204 ? EMPTY : content), headers: route.idempotency ? REPLAY_HEADERS : undefined };
  // Listing a 204 makes the reply optional in a generated client, so it is listed only for an untyped reply.
  const isTyped = streams || TYPING.some((keyword) => replySchema?.source[keyword] !== undefined);
  const { parameters, body } = input;
  return {
    summary: route.summary,
    security: route.auth ? [{ bearer: [route.scopes ?? []].flat() }] : undefined,
    parameters: [
      ...parameters,
      ...(route.async ? [header('Prefer', 'respond-async asks for a 202; with wait=N, only after N seconds.')] : []),
      ...(route.idempotency
        ? [header('Idempotency-Key', 'Makes a retry safe.', route.idempotency === 'required')]
        : []),
    ],
    requestBody: body,
    responses: {
      ...(route.oneWay
        ? ONE_WAY
        : { ...FAILURES, 204: isTyped || status !== 200 ? undefined : EMPTY, [status]: reply }),
      400: problem('The request is malformed or breaks its schema.'),
      401: route.auth ? UNAUTHORIZED : undefined,
      403: route.scopes?.length ? FORBIDDEN : undefined,
      429: (route.rateLimit ?? config.rateLimit) ? RATE_LIMITED : undefined,
      ...(route.async && { 202: PENDING }),
      ...(route.idempotency && {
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
