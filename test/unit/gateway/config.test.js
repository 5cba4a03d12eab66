import { readFileSync } from 'node:fs';
import { Ajv } from 'ajv';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { loadConfig } from '../../../src/gateway/config/load.js';
import { configJsonSchema } from '../../../src/gateway/config/schema.js';
import { configFile } from '../../support/gateway.js';

const clean = `url: amqp://broker
listen: 127.0.0.1:8080
maxPending: 50
routes:
  - method: GET
    path: /users/:id
    target: zoë.get
    timeout: 2s
    idempotent: true
`;
const expected = {
  url: ['amqp://broker'],
  listen: { host: '127.0.0.1', port: 8080 },
  maxPending: 50,
  routes: [{ method: 'GET', path: '/users/:id', target: 'zoë.get', timeout: 2000, idempotent: true, auth: false }],
};
const load = (content, env = {}, files = {}) => loadConfig(configFile(content, files), env);

function mistakes(...args) {
  try {
    load(...args);
  } catch (error) {
    return error.message.replace(/^\S*\/gateway\.yaml/gm, 'gateway.yaml');
  }
  throw new Error('The config was accepted');
}

test.each([
  ['as it is', clean],
  ['with a byte-order mark', `\ufeff${clean}`],
  ['with CRLF', clean.replaceAll('\n', '\r\n')],
  ['in UTF-16', Buffer.from(`\ufeff${clean}`, 'utf16le')],
  ['in big-endian UTF-16 without a mark', Buffer.from(clean, 'utf16le').swap16()],
  ['as JSON indented with tabs', JSON.stringify(parse(clean), null, '\t')],
  ['with get for GET', clean.replace('GET', 'get')],
  ['with quoted numbers and flags', clean.replace('50', '"50"').replace('2s', "'2000'").replace('true', '"Yes"')],
  ['with a bare port', clean.replace('127.0.0.1:', '')],
  ['with blank keys', `${clean}timeout:\nlog:\n`],
])('a config reads the same %s', (_title, content) => {
  expect(load(content)).toEqual(expected);
});

test('variables are filled in as text, with defaults, and not in comments', () => {
  const content = `# \${UNSET}\nname: \${NAME} $\${kept}\n${clean.replace('50', '${MAX:-50}').replace('amqp://broker', '${URL}')}`;
  expect(load(content, { URL: 'amqp://broker', NAME: 'a: #b\nc' })).toEqual({ ...expected, name: 'a: #b\nc ${kept}' });
});

test.each([
  [clean.replace('2s', 'soon'), /^gateway.yaml:8: routes\[0\]\.timeout: expected a duration such as 500ms/],
  [
    clean.replace('timeout', 'timout'),
    /^gateway.yaml:8: routes\[0\]\.timout: unknown key; expected one of method, path, target, timeout/,
  ],
  [clean.replace(/ +target.*\n/, ''), /^gateway.yaml:5: routes\[0\]\.target: missing; expected a queue name/],
  [
    clean.replace('GET', 'FETCH').replace('50', '-1'),
    /^gateway.yaml:3: maxPending: expected .*\ngateway.yaml:5: routes\[0\]\.method: expected one of GET/,
  ],
  [clean.replace(':id', '{id}'), /^gateway.yaml:6: routes\[0\]\.path: expected a path such as \/users\/:id/],
  [clean.replace('/users/:id', '/metrics'), /^gateway.yaml:6: .*taken by the gateway itself/],
  [`${clean}  - { method: get, path: "/users/:name", target: x }`, /^gateway.yaml:10: .*taken by routes\[0\]/],
  [`${clean}    async: { after: 2s }`, /^gateway.yaml:10: routes\[0\]\.async\.after: expected less than .* 2000 ms/],
  [`${clean}    auth: true`, /^gateway.yaml:10: routes\[0\]\.auth: expected a top-level auth section/],
  [`${clean}    schema: { typ: object }`, /^gateway.yaml:10: routes\[0\]\.schema: expected a valid JSON Schema.*"typ"/],
  [`${clean}    schema: nowhere.json`, /^gateway.yaml:10: routes\[0\]\.schema: .*nowhere.json: cannot read/],
  [
    `${clean}breaker:\n  resetTimeout: x\n  other: 1`,
    /^gateway.yaml:11: breaker.resetTimeout: expected.*\ngateway.yaml:12: breaker.other: unknown key/,
  ],
  [`${clean}auth:`, /^gateway.yaml:10: auth: expected a mapping/],
  [`${clean}maxPending: 3`, /^gateway.yaml:10: not valid YAML or JSON: Map keys must be unique/],
  [clean.replace('  - method', '\t- method'), /^gateway.yaml:5: not valid YAML or JSON: Tabs/],
  [clean.replace('zoë.get', '“users.get”'), /^gateway.yaml:7: .*curly quote/],
  [clean.replace('amqp://broker', '${NOPE}'), /^gateway.yaml:1: url: environment variable NOPE is not set/],
  [Buffer.from(clean, 'latin1'), /^gateway.yaml:7: .*save the file as UTF-8/],
  ['', /^gateway.yaml:1: routes: missing; expected a list of routes/],
])('a mistake is reported with its file, line, key and what was expected (%#)', (content, message) => {
  expect(mistakes(content)).toMatch(message);
});

test.each([
  clean.replace('amqp://broker', 'http://user:hunter2@broker'),
  `${clean}auth: { secret: hunter2 }`,
  `${clean}auth: { secret: *hunter2 }`,
  `${clean}auth:\n  secret: !hunter2`,
  `${clean}tls: { key: hunter2 }`,
])('a mistake never shows a secret (%#)', (content) => {
  expect(mistakes(content)).not.toContain('hunter2');
});

test('the shipped JSON Schema is current, accepts the example and rejects mistakes', () => {
  const shipped = JSON.parse(readFileSync('gateway.schema.json', 'utf8'));
  expect(shipped, 'run npm run schema').toEqual(JSON.parse(JSON.stringify(configJsonSchema())));
  const validate = new Ajv({ allowUnionTypes: true }).compile(shipped);
  expect(validate(parse(readFileSync('examples/gateway.yaml', 'utf8')))).toBe(true);
  for (const wrong of [
    clean.replace('timeout', 'timout'),
    clean.replace('2s', 'soon'),
    clean.replace(/ +target.*\n/, ''),
  ]) {
    expect(validate(parse(wrong))).toBe(false);
  }
});

function warningsOf(config, env = {}) {
  const warnings = [];
  loadConfig(configFile(config), env, warnings);
  return warnings.map((warning) => warning.replace(/^\S*\/gateway\.yaml/, 'gateway.yaml'));
}

test('a bare number that was meant as seconds gets a warning with its line, and still means milliseconds', () => {
  const content = `${clean}rateLimit: { limit: 5, interval: "\${WINDOW}" }`;
  expect(warningsOf(content, { WINDOW: '60' })).toEqual([
    'gateway.yaml:10: rateLimit.interval: 60 means 60 ms; write 60s for seconds, or 60ms to keep it',
  ]);
  expect(load(content, { WINDOW: '60' }).rateLimit.interval).toBe(60);
});

test('every duration of the config is checked for a missing unit', () => {
  const route = { method: 'POST', path: '/', target: 'q' };
  const rateLimit = { limit: 5, interval: 3600 };
  const warnings = warningsOf({
    routes: [{ ...route, timeout: 30, keepAlive: 15, async: { after: 2 }, rateLimit }],
    rateLimit,
    timeout: 120,
    connectTimeout: 5,
    cors: { origins: '*', maxAge: 600 },
    breaker: { resetTimeout: 5 },
    results: { retention: 86_400 },
    clients: { headersTimeout: 10, requestTimeout: 300, readTimeout: 30, keepAliveTimeout: 75 },
    shutdown: { delay: 5, grace: 30 },
  });
  expect(warnings).toHaveLength(16);
});

test('a unit, zero, a likely number of milliseconds and the data of a route get no warning', () => {
  const route = { method: 'GET', path: '/', target: 'q', timeout: 300, fallback: { timeout: 5 } };
  const rateLimit = { limit: 60, interval: 60_000 };
  const config = { routes: [route], rateLimit, timeout: '60ms', heartbeat: 5, shutdown: { delay: 0, grace: 1500 } };
  expect(warningsOf(config)).toEqual([]);
});
