import { inspect } from 'node:util';
import { createBridge, createWorker, ReplyError, reply } from 'stashbridge';
import { expect, test } from 'vitest';
import { failure } from '../../support/fixtures.js';

test.each([
  ['timeout', () => createBridge({ url: 'memory://', timeout: -1 })],
  ['maxPending', () => createBridge({ url: 'memory://', maxPending: 1.5 })],
  ['replies', () => createBridge({ url: 'memory://', replies: 'both' })],
  ['resetTimeout', () => createBridge({ url: 'memory://', breaker: { resetTimeout: '1s' } })],
  ['registry', () => createBridge({ url: 'memory://', registry: {} })],
  ['uri', () => createBridge({ uri: 'memory://' })],
  ['url', () => createBridge({ url: [] })],
  ['url', () => createWorker({ url: 'localhost:5672' })],
  ['concurrency', () => createWorker({ url: 'memory://' }).handle('q', () => {}, { concurrency: 0 })],
  ['bindings', () => createWorker({ url: 'memory://' }).handle('q', () => {}, { bindings: [{}] })],
  ['status', () => reply({}, { status: 99 })],
  ['status', () => new ReplyError('x', { status: 200 })],
])('a bad %s fails at construction, by name', (name, construct) => {
  expect(construct).toThrow(`"${name}"`);
});

test.each(['http://u:hunter2@host', 'amqp://u:hunter2/x@host', 'amqp://u:12#hunter2@host', 'u:hunter2@host'])(
  'a bad URL is not quoted: %s',
  async (url) => {
    const error = await failure((async () => createBridge({ url }))());
    expect(error.message).toContain('"url"');
    expect(inspect(error)).not.toContain('hunter2');
  },
);

test('a misspelt ReplyError option, and a heartbeat in milliseconds, are refused', () => {
  expect(() => new ReplyError('No', { statusCode: 404 })).toThrow(/unknown option "statusCode"/);
  expect(() => createBridge({ url: 'memory://', heartbeat: 5000 })).toThrow(/"heartbeat" must be .* seconds/);
});
