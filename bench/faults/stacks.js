// Each client as its own manual advises for reliable calls, with a timeout of 5 s and a handler that takes 20 ms.
import 'reflect-metadata';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';

export const TIMEOUT = 5000;
const PREFETCH = 100;
const work = (body) => sleep(20, body);

const stashbridge = (options) => ({
  async serve(url, queue) {
    const { createWorker } = await import('stashbridge');
    await createWorker({ url, logger: false }).handle(queue, work).start();
  },
  async connect(url, queue) {
    const { createBridge } = await import('stashbridge');
    const bridge = createBridge({ url, logger: false });
    await bridge.ready();
    return (body) => bridge.call(queue, body, options);
  },
});

const nestOptions = (url, queue) => ({
  urls: [url],
  queue,
  prefetchCount: PREFETCH,
  socketOptions: { connectionOptions: { noDelay: true } },
});

/** With manual acks and an rxjs timeout. */
const nest = {
  async serve(url, queue) {
    const { Controller, Module } = await import('@nestjs/common');
    const { NestFactory } = await import('@nestjs/core');
    const { Ctx, MessagePattern, Payload, Transport } = await import('@nestjs/microservices');
    class Handlers {
      async echo(body, context) {
        await work(body);
        context.getChannelRef().ack(context.getMessage());
        return body;
      }
    }
    const { prototype } = Handlers;
    Payload()(prototype, 'echo', 0);
    Ctx()(prototype, 'echo', 1);
    MessagePattern('echo')(prototype, 'echo', Object.getOwnPropertyDescriptor(prototype, 'echo'));
    Controller()(Handlers);
    class Root {}
    Module({ controllers: [Handlers] })(Root);
    const options = { ...nestOptions(url, queue), noAck: false };
    await (await NestFactory.createMicroservice(Root, { transport: Transport.RMQ, options, logger: false })).listen();
  },
  async connect(url, queue) {
    const { ClientRMQ } = await import('@nestjs/microservices');
    const { firstValueFrom, timeout } = await import('rxjs');
    const client = new ClientRMQ(nestOptions(url, queue));
    await client.connect();
    return (body) => firstValueFrom(client.send('echo', body).pipe(timeout(TIMEOUT)));
  },
};

async function rabbitmqClient(url) {
  const { Connection } = await import('rabbitmq-client');
  return new Connection({ url: url.replace('//', '//guest:guest@'), noDelay: true }).on('error', () => {});
}

/** With confirms and the worker's acks. */
const rabbitmq = {
  async serve(url, queue) {
    const options = { queue, queueOptions: { durable: true }, qos: { prefetchCount: PREFETCH } };
    const consumer = (await rabbitmqClient(url)).createConsumer(options, async ({ body }, reply) =>
      reply(await work(body)),
    );
    await once(
      consumer.on('error', () => {}),
      'ready',
    );
  },
  async connect(url, queue) {
    const client = (await rabbitmqClient(url)).createRPCClient({ confirm: true, timeout: TIMEOUT });
    return async (body) => (await client.send(queue, body)).body;
  },
};

async function golevelupConnection(uri) {
  const { AmqpConnection } = await import('@golevelup/nestjs-rabbitmq');
  const logger = { log() {}, debug() {}, warn() {}, error() {} };
  const connectionManagerOptions = { connectionOptions: { noDelay: true } };
  const connection = new AmqpConnection({ uri, prefetchCount: PREFETCH, connectionManagerOptions, logger });
  await connection.init();
  return connection;
}

const golevelup = {
  async serve(url, queue) {
    await (await golevelupConnection(url)).createRpc(work, { exchange: 'amq.direct', routingKey: queue, queue });
  },
  async connect(url, routingKey) {
    const connection = await golevelupConnection(url);
    return (payload) => connection.request({ exchange: 'amq.direct', routingKey, payload, timeout: TIMEOUT });
  },
};

const cloudamqpSession = async (url) => (await import('../stacks/cloudamqp.js')).open(url);

/** The session reconnects by itself, and recovers its servers and clients. */
const cloudamqp = {
  async serve(url, queue) {
    await (await cloudamqpSession(url)).rpcServer(queue, ({ body }) => work(body), PREFETCH);
  },
  async connect(url, queue) {
    const client = await (await cloudamqpSession(url)).rpcClient();
    return async (body) => (await client.call(queue, body, { timeout: TIMEOUT })).body;
  },
};

export const STACKS = {
  stashbridge: stashbridge(),
  'stashbridge, `idempotent: true`': stashbridge({ idempotent: true }),
  '@cloudamqp/amqp-client': cloudamqp,
  '@nestjs/microservices': nest,
  'rabbitmq-client': rabbitmq,
  '@golevelup/nestjs-rabbitmq': golevelup,
};
