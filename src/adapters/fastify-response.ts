import { Readable } from 'node:stream';
import type { FastifyReply } from 'fastify';
import vary from 'vary';
import type { HttpResponse } from '../http/response/response.js';

/** Everything goes through `reply.send`, so that the app's hooks run. */
export function send(response: HttpResponse, reply: FastifyReply): FastifyReply {
  const { body } = response;
  setHeaders(response, reply).code(response.status);
  // Fastify would add a charset to the content type of a string.
  if (typeof body === 'string') return reply.send(Buffer.from(body));
  if (body === undefined || Buffer.isBuffer(body)) return reply.send(body?.length ? body : undefined);
  if (reply.request.method !== 'HEAD') return reply.send(Readable.from(body, { objectMode: false, highWaterMark: 0 }));
  void body.return?.();
  return reply.send(Readable.from([]));
}

export const varyOf = (reply: FastifyReply): string => [reply.getHeader('vary') ?? []].flat().join(', ');

export function setHeaders(response: HttpResponse, reply: FastifyReply): FastifyReply {
  if (response.vary.length > 0) reply.header('vary', vary.append(varyOf(reply), [...response.vary]));
  for (const [name, value] of response.headers) reply.header(name, value);
  return reply;
}
