import express from 'express';
import { reply } from 'stashbridge';
import * as forExpress from 'stashbridge/express';
import * as forFastify from 'stashbridge/fastify';
import { describe, expect, test } from 'vitest';
import { gate, pair, serve, unique } from '../../support/fixtures.js';
import { FRAMEWORKS, listen, newFastify } from '../../support/frameworks.js';
import { expressHost, gatewayHost } from '../../support/http.js';
import { ASYNC, keyed, WAIT } from '../../support/long-calls.js';

const JSON_TYPE = 'application/json';
const outcomeOf = ({ status, headers }) => (headers.has('idempotent-replayed') ? `${status} again` : `${status}`);

function poster(ask) {
  return (key, body, { type = JSON_TYPE, query = '', headers } = {}) =>
    ask(`/users/1${query}`, { method: 'POST', body, headers: keyed(key, { 'content-type': type, ...headers }) });
}
const clientOf =
  ({ url }) =>
  (path, init) =>
    fetch(url + path, init);

const SAME = [
  ['{"a":1,"b":2}', '{ "b": 2,\n "a": 1 }'],
  ['[{"x":{"a":"é","b":null}}]', '[ {"x": {"b": null, "a": "\\u00e9"}} ]'],
  ['{"a":1.0,"n":9007199254740993}', '{"n": 9007199254740993, "a": 1}'],
];
const DIFFERENT = [
  ['[1,2]', '[2,1]'],
  ['{"a":"x y"}', '{"a":"xy"}'],
  ['{"a":1}', '{"a":"1"}'],
];
const LONG = [
  ['{"n":9007199254740993}', '{"n":9007199254740992}'],
  ['{"n":0.10000000000000000001}', '{"n":0.1}'],
  ['{"n":1e400}', '{"n":2e400}'],
];

async function expectComparisons(ask, different) {
  const post = poster(ask);
  for (const bodies of [...SAME, ...different]) {
    const key = unique();
    const outcomes = [outcomeOf(await post(key, bodies[0])), outcomeOf(await post(key, bodies[1]))];
    expect(outcomes, bodies[1]).toEqual(['200', SAME.includes(bodies) ? '200 again' : '422']);
  }
}

describe.each([{}, { request: () => 'built' }])('a key compares JSON by value, with the options %o', (options) => {
  test.each(Object.keys(FRAMEWORKS))('in %s', async (name) => {
    const { bridge, queue } = await pair(`memory://${unique()}`, () => 'done');
    await expectComparisons(await FRAMEWORKS[name](bridge, queue, { idempotency: true, ...options }), [
      ...DIFFERENT,
      ...LONG,
    ]);
  });

  test('behind express.json()', async () => {
    const host = await expressHost(express, [express.json()])(() => 'done', { idempotency: true, ...options });
    await expectComparisons(clientOf(host), DIFFERENT);
  });
});

test('a keyed body that a parser has let through too deeply nested gets a 400', async () => {
  const host = await expressHost(express, [express.json()])(() => 'done', { idempotency: true });
  expect((await poster(clientOf(host))('k', `${'{"a":'.repeat(2500)}1${'}'.repeat(2500)}`)).status).toBe(400);
});

test('a key ignores the order of names in a query and a form, but not of the values of one', async () => {
  const post = poster(clientOf(await gatewayHost(() => 'done', { idempotency: true })));
  const outcomes = [];
  for (const [query, body] of [
    ['?x=1&y=2', 'a=1&b=2&a=3'],
    ['?y=2&x=1', 'b=2&a=1&a=3'],
    ['?x=1&y=2', 'a=3&b=2&a=1'],
    ['?x=2&y=1', 'a=1&b=2&a=3'],
  ])
    outcomes.push(outcomeOf(await post('k', body, { query, type: 'application/x-www-form-urlencoded' })));
  expect(outcomes).toEqual(['200', '200 again', '422', '422']);
});

test.each([
  [429, { 'retry-after': '1' }, ['429', '200', '200 again']],
  [503, { 'Retry-After': 0 }, ['503', '200', '200 again']],
  [503, {}, ['503', '503 again', '503 again']],
  [500, { 'retry-after': '1' }, ['500', '500 again', '500 again']],
])('after a %i with %j, requests with one key get %j', async (status, headers, expected) => {
  const answers = [reply('busy', { status, headers }), 'done'];
  const post = poster(clientOf(await gatewayHost(() => answers.shift(), { idempotency: true })));
  expect([await post('k', '1'), await post('k', '1'), await post('k', '1')].map(outcomeOf)).toEqual(expected);
});

test('one of many retries takes a freed key, and the refusal can still be polled', async () => {
  const release = gate();
  const answers = [reply('busy', { status: 429, headers: { 'retry-after': '1' } })];
  const ask = clientOf(await gatewayHost(() => answers.shift() ?? release, { idempotency: true, async: true }));
  const post = () => poster(ask)('k', '1', { headers: ASYNC });
  const { location } = await (await post()).json();
  expect((await ask(location, { headers: WAIT })).status).toBe(429);
  expect((await Promise.all([post(), post(), post()])).map(outcomeOf).sort()).toEqual(['202', '409', '409']);
  expect((await ask(location)).status).toBe(429);
});

describe("a poll's location has the X-Forwarded-Prefix only if the app trusts the proxy", () => {
  const headers = { ...ASYNC, 'x-forwarded-for': '192.0.2.1', 'x-forwarded-prefix': '/api' };
  const CASES = [
    ['loopback', '/api/results/'],
    ['10.0.0.0/8', '/results/'],
    [false, '/results/'],
  ];
  const prefixOf = (response) => response.headers.get('location').slice(0, -36);

  test.each(CASES)('in Express with %s', async (trust, prefix) => {
    const { bridge, queue } = await pair(`memory://${unique()}`, () => 'done');
    const app = express()
      .set('trust proxy', trust)
      .use(forExpress.results(bridge), forExpress.rpc(bridge, queue, { async: true }));
    expect(prefixOf(await fetch(await serve(app), { headers }))).toBe(prefix);
  });

  test.each(CASES)('in Fastify with %s', async (trustProxy, prefix) => {
    const { bridge, queue } = await pair(`memory://${unique()}`, () => 'done');
    const app = newFastify({ trustProxy }).register(forFastify.results(bridge));
    const ask = await listen(app.get('/', forFastify.rpc(bridge, queue, { async: true })));
    expect(prefixOf(await ask('/', { headers }))).toBe(prefix);
  });
});
