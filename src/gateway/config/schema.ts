import { z } from 'zod';
import { delay, integer, interval, isRecord, limit, listOf, rule, text as textRule } from '../../base/options.js';
import { breakerRules, callerRules, callRules } from '../../bridge/options.js';
import { headerNames } from '../../http/allowed-headers.js';
import { resultsRules } from '../../http/long/results.js';
import { redisUrl } from '../../results/stores/redis.js';
import { parseUrls } from '../../transport/settings.js';
import { toRoute } from '../../wire/route.js';
import type { Target } from '../../wire/target.js';
import { cors, https, rateLimit, scopes, trustProxy } from './client-keys.js';
import { METHODS, parsePath } from './paths.js';
import {
  address,
  choice,
  duration,
  flag,
  flagOr,
  number,
  optional,
  readFlag,
  seconds,
  section,
  size,
  strings,
  text,
  value,
} from './values.js';

function unlessThrows<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

const urls = rule(
  'amqp://user:password@host:5672/vhost, amqps://… or a list of them, with any / ? # in the password percent-encoded',
  (input) => listOf(textRule).test(input) && unlessThrows(() => parseUrls(input as string[])) !== undefined,
);

const name = { type: 'string' };
const target = value(
  'a queue name, { exchange, routingKey } or { queue, pattern, dialect: nest }',
  {
    anyOf: [
      name,
      {
        type: 'object',
        properties: { queue: name, exchange: name, routingKey: name, pattern: {}, dialect: { const: 'nest' } },
        additionalProperties: false,
      },
    ],
  },
  (input) => unlessThrows(() => toRoute(input) && (input as Target)),
);

const path = value('a path such as /users/:id or /files/*rest', { type: 'string', pattern: '^/|\\$\\{' }, (input) =>
  typeof input === 'string' && parsePath(input) ? input : undefined,
);

const bodySchema = value(
  'a JSON Schema, or the path of a file that holds one',
  { anyOf: [{ type: 'object' }, name] },
  (input) => (isRecord(input) || typeof input === 'string' ? input : undefined),
);

const route = section({
  method: choice(...METHODS),
  path,
  target,
  timeout: optional(duration(), "The call's deadline. Default: the top-level timeout."),
  summary: optional(text, 'Shown in /openapi.json.'),
  auth: optional(flag, 'Whether a bearer token is required. Default: true when there is an auth section.'),
  scopes: optional(scopes, 'A token must have all of these in its scope or scp claim.'),
  rateLimit: optional(flagOr(rateLimit), 'A limit in place of the top-level one, or false for none.'),
  input: optional(
    choice('fields', 'body'),
    "fields sends one object of the query, the body's fields and the path parameters. Default: body.",
  ),
  oneWay: optional(flag, 'Answers 202 once the broker has confirmed the message, and waits for no reply.'),
  schema: optional(bodySchema, 'A JSON Schema for the message, or the path of a file that holds one.'),
  replySchema: optional(
    bodySchema,
    'A JSON Schema of the reply for /openapi.json, or the path of a file that holds one.',
  ),
  replyStatus: optional(
    number(integer(200, 299)),
    'The status under which /openapi.json lists the reply. Default 200.',
  ),
  priority: optional(number(callRules.priority), 'For a queue with priorities.'),
  persistent: optional(flag, 'Has the broker write requests to disk.'),
  idempotent: optional(flag, 'A request that may have been lost is sent again.'),
  requireWorker: optional(flag, 'Answers 503 at once when the queue has no consumer.'),
  fallback: z.unknown().optional().describe('The body to answer with when the service fails.'),
  requestHeaders: optional(strings(headerNames), 'More request headers to pass to the worker.'),
  responseHeaders: optional(strings(headerNames), 'More reply headers to pass to the client.'),
  maxBodyBytes: optional(size(callerRules.maxBodyBytes), 'A lower body limit for this route.'),
  keepAlive: optional(duration(interval), 'Between the keep-alives of server-sent events. Default 15s.'),
  async: optional(
    flagOr(section({ after: optional(duration(delay), 'A call slower than this becomes a 202.') })),
    'Answers 202 to Prefer: respond-async.',
  ),
  idempotency: optional(
    value('true, false or required', { anyOf: [{ type: 'boolean' }, name] }, (input) =>
      /^required$/i.test(String(input)) ? ('required' as const) : readFlag(input),
    ),
    'Honours Idempotency-Key; required also demands it.',
  ),
});

const auth = section({
  secret: optional(text, 'The shared secret of HS256, HS384 or HS512 tokens: at least 32 bytes.'),
  publicKey: optional(text, 'A PEM public key or certificate, or the path of a file that holds one.'),
  jwks: optional(text, 'The URL of a JSON Web Key Set.'),
  issuer: optional(strings(listOf(textRule)), 'The accepted iss claims.'),
  audience: optional(strings(listOf(textRule)), 'The accepted aud claims.'),
  claims: optional(strings(listOf(textRule)), 'The claims that a worker gets in ctx.http.claims.'),
  requireExpiry: optional(flag, 'Refuses a token that has no exp claim. Default false.'),
});

const tls = section({
  ca: optional(text, 'PEM, or the path of a PEM file.'),
  cert: optional(text, 'PEM, or the path of a PEM file.'),
  key: optional(text, 'PEM, or the path of a PEM file.'),
  passphrase: optional(text, 'For an encrypted key.'),
  servername: optional(text, "The name to expect in the server's certificate."),
});

export const configSchema = section({
  $schema: z.string().optional(),
  url: optional(strings(urls), 'The broker, or a list of cluster nodes. Default: AMQP_URL, else amqp://localhost.'),
  passwordFile: optional(text, "A file with the broker's password or token. It is read again when that changes."),
  listen: optional(address, 'Default 127.0.0.1:3000.'),
  admin: optional(address, 'Moves /healthz, /readyz and /metrics to an address of their own.'),
  https: optional(https, 'Serves HTTPS on the listen address. The admin address stays plain HTTP.'),
  trustProxy: optional(
    trustProxy,
    'The proxies whose X-Forwarded-For and X-Forwarded-Prefix are believed. Default: none.',
  ),
  cors: optional(cors, 'Lets pages from other origins call the gateway.'),
  rateLimit: optional(rateLimit, 'For each subject, else for each client address. A Redis store shares the count.'),
  routes: z.array(route, { error: 'expected a list of routes' }).min(1, 'expected at least one route'),
  auth: auth.optional().describe('Bearer JWT checks. Give one of secret, publicKey and jwks.'),
  info: optional(
    section({ title: optional(text, "The API's name."), version: optional(text, "The API's version.") }),
    'Shown in /openapi.json and /docs.',
  ),
  docs: optional(flag, 'Serves an interactive page at /docs. Default true.'),
  timeout: optional(duration(), 'The deadline of routes that set none. Default 5s.'),
  maxPending: optional(number(callerRules.maxPending), 'Calls under way. Default 10000.'),
  maxPendingPerTarget: optional(number(callerRules.maxPendingPerTarget), 'The same for each target.'),
  maxUnsentBytes: optional(size(callerRules.maxUnsentBytes), 'Request bodies held for the broker. Default 256MiB.'),
  maxBodyBytes: optional(size(callerRules.maxBodyBytes), 'Default 4MiB.'),
  maxReplyBytes: optional(size(callerRules.maxReplyBytes), 'A larger reply gets a 502. Default 128MiB.'),
  maxHeaderBytes: optional(size(callerRules.maxHeaderBytes), "A message's headers. Default 16KiB."),
  maxResends: optional(number(callerRules.maxResends), 'Resends of an idempotent call. Default 5.'),
  requireWorker: optional(flag, 'The default for routes.'),
  loadShedding: optional(flag, 'Answers 503 at once to a request that would not be answered in time. Default true.'),
  replies: optional(choice('queue', 'direct'), 'direct needs no reply queue, but loses replies on a disconnect.'),
  breaker: optional(
    flagOr(
      section({
        errorThresholdPercentage: optional(number(breakerRules.errorThresholdPercentage), 'Default 50.'),
        volumeThreshold: optional(number(breakerRules.volumeThreshold), 'Default 10.'),
        resetTimeout: optional(duration(delay), 'Default 5s.'),
      }),
    ),
    'The circuit breaker of each target, or false.',
  ),
  name: optional(
    text.refine(callerRules.name.test, 'expected at most 255 bytes'),
    "The connection's name in RabbitMQ.",
  ),
  heartbeat: optional(seconds(callerRules.heartbeat), 'Seconds. Default 5.'),
  connectTimeout: optional(duration(), 'For one attempt to connect. Default 5s.'),
  tls: optional(tls, 'For amqps:// URLs.'),
  store: optional(
    value(`memory, or ${redisUrl.expected}`, name, (input) =>
      /^memory(:\/\/)?$/.test(String(input)) ? 'memory' : redisUrl.test(input) ? String(input) : undefined,
    ),
    'Where the results of async and idempotent routes, and the counts of rate limits, are kept. Default: memory.',
  ),
  results: optional(
    section({
      path: optional(
        text.refine(resultsRules.path.test, `expected ${resultsRules.path.expected}`),
        'Default /results.',
      ),
      retention: optional(duration(), 'How long an outcome and its key are kept. Default 1d.'),
      prefix: optional(text, 'For Redis keys. Default stashbridge:'),
      tls: optional(tls, 'For a rediss:// store.'),
      maxRecords: optional(number(limit), 'For the memory store. Default 100000.'),
      maxBytes: optional(size(limit), 'For the memory store. Default 256MiB.'),
    }),
    'For async and idempotent routes.',
  ),
  log: optional(
    section({
      level: optional(choice('debug', 'info', 'warn', 'error', 'silent'), 'info, the default, logs every request.'),
    }),
    'JSON lines on standard output.',
  ),
  clients: optional(
    section({
      headersTimeout: optional(duration(interval), 'To send the headers. Default 10s.'),
      requestTimeout: optional(duration(interval), 'To send the whole request. Default 30s.'),
      readTimeout: optional(duration(interval), 'To go on reading a response. Default 30s.'),
      keepAliveTimeout: optional(duration(interval), 'Between requests. Default 75s.'),
    }),
    'How slow an HTTP client may be.',
  ),
  shutdown: optional(
    section({
      delay: optional(duration(delay), 'How long to go on accepting requests after turning unready. Default 0.'),
      grace: optional(duration(delay), 'How long accepted requests then get. Default: enough for the slowest.'),
    }),
    'What SIGTERM does.',
  ),
});

export type ConfigFile = z.output<typeof configSchema>;

/** The JSON Schema that ships as gateway.schema.json. */
export function configJsonSchema(): object {
  return { title: 'stashbridge gateway', ...z.toJSONSchema(configSchema, { io: 'input', target: 'draft-7' }) };
}
