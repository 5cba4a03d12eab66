// The fixtures are what release 0.1.0 wrote, and what it made of it. This version must read them alike, and may only
// add to what it writes, since the release ignores headers and fields that it does not know.
import { readFileSync } from 'node:fs';
import * as core from 'stashbridge';
import * as middleware from 'stashbridge/express';
import * as redis from 'stashbridge/redis';
import { describe, expect, onTestFinished, test } from 'vitest';
import { ID } from '../../fixtures/peers.js';
import { ISSUER, loadRecords, readRecord, startServers, writeRecords } from '../../fixtures/records.js';
import { answerBridge, askWorker, controlFromBridge, controlWorker, questionFromWorker } from '../../fixtures/wire.js';
import { amqpUrl, onRabbit } from '../../support/fixtures.js';
import { CLI } from '../../support/gateway.js';
import { hasRedis, startRedis } from '../../support/redis.js';

const load = (file) => JSON.parse(readFileSync(new URL(`../../fixtures/${file}`, import.meta.url)));
const { calls, control } = load('wire-1.json');
const records = load('redis-1.json');
const env = { lib: { ...core, ...middleware, ...redis }, cli: CLI, url: amqpUrl, defer: onTestFinished };

/** What differs from run to run, by the name of its field. */
const VARYING = {
  replyTo: (name) => expect.stringMatching(`^${name.slice(0, -36)}`),
  expiration: () => expect.stringMatching(/^\d+$/),
  'x-sb-deadline': () => expect.closeTo(Date.now(), -7),
  'x-sb-reply-run': () => expect.any(String),
  'x-sb-reply-clock': () => expect.any(String),
  deadline: () => expect.closeTo(Date.now(), -7),
  now: () => expect.closeTo(Date.now(), -7),
  [ID]: () => expect.closeTo(60_000, -5),
};

/** Parses the JSON in bodies, headers and fields, where the order of keys does not matter. */
const parsed = (value, revive = (_key, each) => each) =>
  JSON.parse(JSON.stringify(value), function open(key, each) {
    return typeof each === 'string' && each.startsWith('{') ? JSON.parse(each, open) : revive(key, each);
  });
const like = (fixture) => parsed(fixture, (key, value) => (VARYING[key] ? VARYING[key](value) : value));

/** The release acts on these wherever it finds them, so a message may not gain one. */
const MEANINGFUL =
  /^(content(Type|Encoding)|x-sb-(deadline|http|accept|window|reply-(status|kind|seq|run|from|late|clock)))$/;
const marksOf = ({ properties }) =>
  Object.keys({ ...properties, ...properties.headers })
    .filter((name) => MEANINGFUL.test(name))
    .sort();

function expectAlike(messages, fixtures) {
  expect(parsed(messages)).toMatchObject(like(fixtures));
  expect(messages.map(marksOf)).toEqual(fixtures.map(marksOf));
}

onRabbit('wire format 1', () => {
  test.each(Object.entries(calls))(
    'a worker reads the %s request, and replies as the release does',
    async (name, call) => {
      const { seen, replies } = await askWorker(env, name, call.request);
      expect(seen).toEqual(call.seen);
      expectAlike(replies, call.replies);
    },
  );

  test.each(Object.entries(calls))(
    'a bridge writes the %s request as the release does, and reads its replies',
    async (name, call) => {
      const { request, result } = await answerBridge(env, name, () => call.replies);
      expectAlike([request], [call.request]);
      expect(result).toMatchObject(call.result);
    },
  );

  test('a bridge gives credit, tells the time and cancels as the release does', async () => {
    const { credit, clock, cancel } = await controlFromBridge(env, calls, control.question);
    expectAlike([credit, clock, cancel], [control.credit, control.clock, control.cancel]);
  });

  test('a worker follows a credit and a cancellation', async () => {
    const { upTo } = JSON.parse(control.credit.text).credit;
    expect(await controlWorker(env, calls, control)).toEqual({ items: upTo, reason: 'AbortError' });
  });

  test('a worker asks for the time as the release does, and believes the answer', async () => {
    const { question, answer, remaining } = await questionFromWorker(env, calls);
    expectAlike([question], [control.question]);
    answer(control.clock);
    await expect.poll(remaining).toBeLessThan(35_000);
  });
});

describe.skipIf(!amqpUrl || !hasRedis)('Redis record 1', () => {
  const withRedis = async () => ({ ...env, redisUrl: (await startRedis()).url });

  test.each([
    ['one issuer', ISSUER],
    ['a list of issuers', [ISSUER, 'https://other.example.com']],
  ])('a record in each state gets the answers that the release gave, with %s', async (_title, issuer) => {
    const setting = await withRedis();
    await loadRecords(setting, records);
    const client = await startServers(setting, issuer);
    for (const [name, { id, answers }] of Object.entries(records)) {
      expect(await readRecord(client, name, id), name).toMatchObject(answers);
    }
  });

  test('a record in each state is written as the release writes it', async () => {
    const setting = await withRedis();
    const written = await writeRecords(setting, await startServers(setting));
    for (const [name, { key, fields }] of Object.entries(records)) {
      expect(written[name].key, name).toBe(key);
      expect(parsed(written[name].fields), name).toMatchObject(like(fields));
    }
  });
});
