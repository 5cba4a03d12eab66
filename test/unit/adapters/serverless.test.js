import serverlessExpress from '@codegenie/serverless-express';
import express from 'express';
import { rpc } from 'stashbridge/express';
import { expect, test, vi } from 'vitest';
import { ReaderBudget } from '../../../src/http/reader-budget.js';
import { pair, unique } from '../../support/fixtures.js';

/** Serves one request as AWS Lambda would, on a socket that never drains or closes. */
async function invoke(handler, headers = {}) {
  const { bridge, queue } = await pair(`memory://${unique()}`, handler);
  const lambda = serverlessExpress({ app: express().get('/', rpc(bridge, queue)) });
  const http = { method: 'GET', path: '/', sourceIp: '127.0.0.1' };
  return lambda({ version: '2.0', rawPath: '/', rawQueryString: '', headers, requestContext: { http } }, {});
}

test('behind serverless-express, a large reply arrives whole and is then no longer counted', async () => {
  const text = 'x'.repeat(300_000);
  const release = vi.spyOn(ReaderBudget.prototype, 'release');
  expect(await invoke(() => text)).toMatchObject({ statusCode: 200, body: text });
  expect(release).toHaveBeenCalledOnce();
});

test('behind serverless-express, an event stream arrives whole', async () => {
  async function* count() {
    yield* [1, 2];
  }
  const { body } = await invoke(count, { accept: 'text/event-stream' });
  expect(body).toBe('data: 1\n\ndata: 2\n\nevent: end\ndata: null\n\n');
});
