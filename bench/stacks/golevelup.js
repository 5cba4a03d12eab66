// Its defaults, and noDelay.
import 'reflect-metadata';
import { AmqpConnection } from '@golevelup/nestjs-rabbitmq';

async function open({ url, prefetch }) {
  const connection = new AmqpConnection({
    uri: url,
    prefetchCount: prefetch,
    connectionManagerOptions: { connectionOptions: { noDelay: true } },
    logger: { log() {}, debug() {}, warn: console.error, error: console.error },
  });
  await connection.init();
  return connection;
}

export async function serve(setup) {
  const { queue, queueArguments } = setup;
  await (await open(setup)).createRpc((body) => body, {
    exchange: 'amq.direct',
    routingKey: queue,
    queue,
    queueOptions: { arguments: queueArguments },
  });
}

export async function connect(setup) {
  const connection = await open(setup);
  // The default exchange routes faster than the one that its worker has to bind to.
  return { call: (payload) => connection.request({ exchange: '', routingKey: setup.queue, payload }) };
}
