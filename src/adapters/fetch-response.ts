import vary from 'vary';
import { BODILESS } from '../http/response/content.js';
import type { HttpResponse, MaybeResponse } from '../http/response/response.js';
import type { FetchRequest } from './fetch-request.js';

/** A handler must return a response even after the client has left. 499 is the status that nginx logs for that. */
const CLIENT_LEFT = 499;

export function headersOf(response: HttpResponse): Headers {
  const headers = new Headers();
  if (response.vary.length > 0) headers.set('vary', vary.append('', [...response.vary]));
  for (const [name, value] of response.headers) {
    headers.delete(name);
    for (const each of [value].flat()) headers.append(name, each);
  }
  return headers;
}

/** Converts a response whose body is not streamed. */
export function toPlainResponse(response: HttpResponse, method: string | undefined): Response {
  const { status } = response;
  const headers = headersOf(response);
  const body = response.body as Buffer<ArrayBuffer> | string | undefined;
  // `new Response` throws if it is given a body with a bodiless status, even an empty one.
  if (!body?.length || BODILESS.includes(status)) return new Response(null, { status, headers });
  if (method !== 'HEAD') return new Response(body, { status, headers });
  headers.set('content-length', String(Buffer.byteLength(body)));
  return new Response(null, { status, headers });
}

/** Closes `request` once the response is complete. */
export function toResponse(response: MaybeResponse, request: FetchRequest): Response {
  if (!response) {
    request.close();
    return new Response(null, { status: CLIENT_LEFT });
  }
  const { status } = response;
  const body = response.pieces ?? response.body;
  request.answered = true;
  request.status = status;
  if (typeof body !== 'object' || Buffer.isBuffer(body)) {
    request.close();
    return toPlainResponse(response, request.method);
  }
  if (request.method === 'HEAD') {
    void body.return?.();
    request.close();
  }
  const stream = request.method === 'HEAD' ? null : toStream(body, request);
  return new Response(stream, { status, headers: headersOf(response) });
}

/** Adds the route's headers that the app's own response does not set. */
export function withHeaders(own: Response, response: HttpResponse, method: string): Response {
  // The headers of a redirect or of a fetched response are immutable, so a new Response is made.
  const headers = new Headers(own.headers);
  for (const [name, value] of headersOf(response)) {
    if (name === 'vary') headers.set(name, vary.append(headers.get(name) ?? '', value));
    else if (name === 'set-cookie' && !headers.getSetCookie().includes(value)) headers.append(name, value);
    else if (!headers.has(name)) headers.set(name, value);
  }
  if (method === 'HEAD') own.body?.cancel().catch(() => {});
  return new Response(method === 'HEAD' ? null : own.body, { status: own.status, statusText: own.statusText, headers });
}

function toStream(chunks: AsyncIterableIterator<string | Buffer>, request: FetchRequest): ReadableStream<Uint8Array> {
  let cancelled = false;
  return new ReadableStream<Uint8Array>(
    {
      start(controller) {
        request.onDisconnect = () => controller.error(new Error('rpc: the client read its response too slowly'));
      },
      async pull(controller) {
        try {
          const { done, value } = await chunks.next();
          if (cancelled) return;
          if (done) {
            request.close();
            controller.close();
          } else controller.enqueue(typeof value === 'string' ? Buffer.from(value) : value);
        } catch (error) {
          request.close();
          throw error;
        }
      },
      async cancel() {
        cancelled = true;
        request.close();
        await chunks.return?.();
      },
    },
    // Nothing is read ahead, so a slow client's backpressure reaches the worker.
    { highWaterMark: 0 },
  );
}
