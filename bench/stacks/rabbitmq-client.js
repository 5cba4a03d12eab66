// With noDelay and without confirms. `noAck` also drops the worker's acks, and with them the prefetch limit.
import { once } from 'node:events';
import { Connection } from 'rabbitmq-client';

const open = (url) => new Connection({ url: url.replace('//', '//guest:guest@'), noDelay: true });

export function serve({ url, queue, prefetch, noAck, queueArguments }) {
  const options = {
    queue,
    queueOptions: { durable: true, arguments: queueArguments },
    qos: { prefetchCount: prefetch },
    noAck,
  };
  return once(
    open(url).createConsumer(options, (request, reply) => reply(request.body)),
    'ready',
  );
}

export function connect({ url, queue }) {
  const client = open(url).createRPCClient();
  return { call: async (body) => (await client.send(queue, body)).body };
}
