import { ClientRMQ, RpcException } from '@nestjs/microservices';
import { concat, EMPTY, lastValueFrom, of, range, throwError, toArray } from 'rxjs';
import { ReplyError, reply } from 'stashbridge';
import { expect, onTestFinished, test, vi } from 'vitest';
import {
  amqpUrl,
  bridgeOn,
  collect,
  failure,
  onBothTransports,
  onRabbit,
  unique,
  workerOn,
} from '../../support/fixtures.js';
import { CLI, gatewayWith, postJson } from '../../support/gateway.js';
import { startNestService } from '../../support/nest.js';
import { run } from '../../support/processes.js';

const nestTarget = (queue) => (pattern) => ({ queue, pattern, dialect: 'nest' });

async function ourNestWorker(url) {
  const queue = unique();
  const at = nestTarget(queue);
  const onEvent = vi.fn();
  await workerOn(url)
    .handle(at('sum'), (numbers) => numbers.reduce((a, b) => a + b), { concurrency: 5 })
    .handle(at({ role: 'user', cmd: 'get' }), ({ id }) => reply({ id }, { status: 201 }))
    .handle(at('empty'), () => {})
    .handle(at('event'), onEvent)
    .handle(at('fail'), () => Promise.reject(new ReplyError('No such user', { status: 404, code: 'USER_NOT_FOUND' })))
    .handle(at('count'), async function* (to, ctx) {
      ctx.progress('counting');
      for (let n = 0; n < Math.abs(to); n++) yield n;
      if (to < 0) throw new Error('secret');
    })
    .start();
  return { queue, at, onEvent };
}

onRabbit('@nestjs/microservices', () => {
  async function nestService() {
    const queue = unique();
    const service = await startNestService({ urls: [amqpUrl], queue, queueOptions: { durable: true } }, [
      ['sum', (numbers) => numbers.reduce((a, b) => a + b)],
      [{ role: 'user', cmd: 'get' }, ({ id }) => ({ id })],
      ['echo', (data) => data],
      ['nothing', () => EMPTY],
      ['count', (to) => range(0, to)],
      [
        'broken',
        () =>
          concat(
            of(1),
            throwError(() => new RpcException('Out of ink')),
          ),
      ],
      ['missing', () => Promise.reject(new RpcException({ statusCode: 404, message: 'No such user' }))],
      ['bug', () => Promise.reject(new Error('secret'))],
    ]);
    onTestFinished(() => service.close());
    return { queue, at: nestTarget(queue) };
  }

  test('we call and stream from its service', async () => {
    const { at } = await nestService();
    const bridge = bridgeOn(amqpUrl);
    expect(await bridge.call(at('sum'), [1, 2])).toBe(3);
    expect(await bridge.call(at({ cmd: 'get', role: 'user' }), { id: 7 })).toEqual({ id: 7 });
    for (const data of [undefined, null, 0, '', 'text', { response: 1 }])
      expect(await bridge.call(at('echo'), data)).toEqual(data);
    expect([await bridge.call(at('nothing')), await collect(bridge.stream(at('nothing')))]).toEqual([undefined, []]);
    expect([await bridge.call(at('count'), 3), await collect(bridge.stream(at('count'), 3))]).toEqual([
      [0, 1, 2],
      [0, 1, 2],
    ]);
    const items = [];
    expect((await failure(collect(bridge.stream(at('broken')), items))).remote).toMatchObject({
      status: 500,
      message: 'Out of ink',
    });
    expect(items).toEqual([1]);
    const remote = async (pattern) => (await failure(bridge.call(at(pattern), {}))).remote;
    expect(await remote('missing')).toMatchObject({ status: 404, message: 'No such user' });
    expect(await remote('bug')).toMatchObject({ status: 500, message: 'Internal server error' });
    expect((await remote('unknown')).message).toMatch(/no matching message handler/);
  });

  test('the gateway and the CLI call its service', async () => {
    const { queue, at } = await nestService();
    const routes = [
      { method: 'POST', path: '/sum', target: at('sum') },
      { method: 'GET', path: '/users/:id', target: at({ cmd: 'get', role: 'user' }) },
    ];
    const { url } = await gatewayWith({ url: amqpUrl, routes });
    expect(await (await postJson(`${url}/sum`, [1, 2])).json()).toBe(3);
    expect(await (await fetch(`${url}/users/7`)).json()).toEqual({ id: '7' });
    const { stdout } = await run(process.execPath, [
      CLI,
      'call',
      queue,
      '{"id":7}',
      '-p',
      '{"role":"user","cmd":"get"}',
      '-u',
      amqpUrl,
    ]);
    expect(stdout).toBe('{"id":7}\n');
  });

  test('its client calls, streams from and emits to our worker', async () => {
    const { queue, onEvent } = await ourNestWorker(amqpUrl);
    const client = new ClientRMQ({ urls: [amqpUrl], queue, queueOptions: { durable: true } });
    onTestFinished(() => client.close());
    const all = (pattern, data) => lastValueFrom(client.send(pattern, data).pipe(toArray()));
    expect(await all('sum', [1, 2])).toEqual([3]);
    expect(await all({ cmd: 'get', role: 'user' }, { id: 7 })).toEqual([{ id: 7 }]);
    expect([await all('empty', {}), await all('count', 0)]).toEqual([[], []]);
    expect(await all('count', 100)).toEqual(Array.from({ length: 100 }, (_, n) => n));
    expect(await failure(all('fail', {}))).toEqual({ status: 404, code: 'USER_NOT_FOUND', message: 'No such user' });
    expect(await failure(all('count', -1))).toMatchObject({ code: 'INTERNAL' });
    expect(await failure(all('unknown', {}))).toMatchObject({ code: 'NO_HANDLER' });
    client.emit('event', 'hello');
    await expect.poll(() => onEvent.mock.calls[0]?.[0]).toBe('hello');
  });
});

onBothTransports("Nest's dialect", (url) => {
  test('works between our own bridge and worker', async () => {
    const { at } = await ourNestWorker(url);
    const bridge = bridgeOn(url);
    expect(await bridge.request(at({ cmd: 'get', role: 'user' }), { id: 7 })).toMatchObject({
      body: { id: 7 },
      status: 201,
    });
    expect([await bridge.call(at('empty')), await bridge.call(at('count'), 1)]).toEqual([undefined, [0]]);
    const onProgress = vi.fn();
    expect(await collect(bridge.stream(at('count'), 100, { onProgress }))).toHaveLength(100);
    expect(onProgress.mock.calls).toEqual([['counting']]);
    expect((await failure(bridge.call(at('fail')))).remote).toEqual({
      status: 404,
      code: 'USER_NOT_FOUND',
      message: 'No such user',
    });
  });
});

test('patterns on one queue cannot repeat, disagree about the queue, or mix with plain handlers', () => {
  const at = nestTarget('q');
  const worker = workerOn('memory://').handle(at({ a: 1, b: 2 }), () => {});
  expect(() => worker.handle(at({ b: 2, a: 1 }), () => {})).toThrow(/already has a handler/);
  expect(() => worker.handle(at('x'), () => {}, { concurrency: 2 })).toThrow(/"concurrency" belongs to queue "q"/);
  expect(() => worker.handle('q', () => {})).toThrow(/already has a handler/);
  expect(() => worker.handle({ queue: 'r', pattern: 'x' }, () => {})).toThrow(/dialect/);
});
