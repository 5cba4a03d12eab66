import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import { Stream } from 'node:stream';
import vary from 'vary';
import { isRecord } from '../base/options.js';
import type { BodySink, HttpRequest, Params, ParsedFile } from '../http/request/request.js';
import type { HttpResponse } from '../http/response/response.js';
import { closeWithConnection } from './pipelining.js';

/** A request of node:http. A subclass adds what its router and its parsers have found. */
export abstract class NodeRequest<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
> implements HttpRequest
{
  // These are read once: in an Express app, reading a property of `req` costs as much as a step of the call.
  readonly method: string;
  readonly headers: IncomingHttpHeaders;
  readonly hasBody: boolean;
  abstract readonly params: Params;
  abstract readonly query: object;
  abstract parsedBody: unknown;
  #paused = false;

  constructor(
    readonly req: Req,
    readonly res: Res,
    readonly url: string,
  ) {
    const { method, headers } = req;
    this.method = method as string;
    this.headers = headers;
    this.hasBody = headers['transfer-encoding'] !== undefined || Number(headers['content-length']) > 0;
    closeWithConnection(req, res);
  }

  get bodyWasRead(): boolean {
    return this.req.readableEnded;
  }

  get clientLeft(): boolean {
    return this.res.destroyed;
  }

  get answered(): boolean {
    return this.res.headersSent;
  }

  /** The response's status so far. */
  get status(): number {
    return this.res.statusCode;
  }

  onClose(listener: () => void): void {
    // The stand-in socket of a serverless adapter is no stream, and its response only ever emits `finish`.
    const { res } = this;
    res.on(res.socket && !(res.socket instanceof Stream) ? 'finish' : 'close', listener);
  }

  disconnect(): void {
    this.res.destroy();
  }

  readBody(sink: BodySink): void {
    const { req } = this;
    const onClose = (): void => {
      if (!req.readableEnded) sink.abort();
    };
    if (req.destroyed) onClose();
    else
      req
        .on('data', (chunk) => sink.write(chunk))
        .on('end', () => sink.end())
        .on('close', onClose);
  }

  pauseBody(): void {
    this.#paused = true;
    // After each chunk, `req` resumes its socket in a `nextTick` callback. A microtask runs later than that.
    queueMicrotask(() => this.#paused && this.#bodySource.pause());
  }

  resumeBody(): void {
    this.#paused = false;
    this.#bodySource.resume();
  }

  /**
   * A paused `req` would go on to buffer chunks that no budget counts, and thousands of one-byte chunks take megabytes
   * of heap. So the socket is paused instead, if the body really comes from it.
   */
  get #bodySource(): Socket | IncomingMessage {
    const { req } = this;
    return req.httpVersionMajor === 1 && req.socket instanceof Socket ? req.socket : req;
  }
}

/** Sends a response, unless something else in the app has begun another. Rejects if an iterable body throws. */
export function send(response: HttpResponse, res: ServerResponse): Promise<void> | undefined {
  const body = response.pieces ?? response.body;
  const isIterable = typeof body === 'object' && !Buffer.isBuffer(body);
  if (!res.headersSent) {
    setHeaders(response, res);
    res.statusCode = response.status;
    if (!isIterable) res.end(body);
  } else if (isIterable && !response.headersSent) return void body.return?.();
  if (!isIterable) return undefined;
  if (res.req?.method !== 'HEAD') return pipe(body, res);
  // Node sends the headers of a HEAD only when the response ends, which a stream may never do.
  res.end();
  return void body.return?.();
}

export function setHeaders(response: HttpResponse, res: ServerResponse): void {
  if (response.vary.length > 0) vary(res, response.vary as string[]);
  for (const [name, value] of response.headers) res.setHeader(name, value);
}

/** Unlike Node's `pipeline`, this leaves the response open after an error, for the app's error handler. */
async function pipe(chunks: AsyncIterable<string | Buffer>, res: ServerResponse): Promise<void> {
  let wake: (() => void) | undefined;
  res.on('drain', () => wake?.());
  res.on('close', () => wake?.());
  for await (const chunk of chunks) {
    if (res.destroyed || res.writableEnded) return;
    res.write(chunk);
    // The stand-in socket of a serverless adapter buffers nothing, yet asks for a `drain` that it never emits.
    if (res.writableNeedDrain && res.writableLength > 0)
      await new Promise<void>((resolve) => {
        wake = resolve;
      });
  }
  if (!res.writableEnded) res.end();
}

/** The files that multer, or a parser like it, has put on a framework's request. */
export function filesOn(request: object): ParsedFile[] {
  const { file, files } = request as { file?: unknown; files?: object };
  // @fastify/multipart has methods of these names.
  return [file, ...Object.values(files ?? {}).flat()].filter(isRecord);
}
