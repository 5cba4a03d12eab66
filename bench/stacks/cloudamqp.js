// Its rpcClient() and rpcServer(): direct reply-to, the worker's acks, and no confirms.
import { AMQPSession, builtinParsers } from '@cloudamqp/amqp-client';

/** It has no option for noDelay, but passes its TLS options to a plain socket too. */
export const open = (url) =>
  AMQPSession.connect(url, {
    parsers: builtinParsers,
    defaultContentType: 'application/json',
    tlsOptions: { noDelay: true },
  });

export async function serve({ url, queue, prefetch, queueArguments }) {
  const session = await open(url);
  // rpcServer() takes no arguments for its queue, but uses one that the session has declared.
  await session.queue(queue, { arguments: queueArguments });
  await session.rpcServer(queue, ({ body }) => body, prefetch);
}

export async function connect({ url, queue }) {
  const client = await (await open(url)).rpcClient();
  return { call: async (body) => (await client.call(queue, body)).body };
}
