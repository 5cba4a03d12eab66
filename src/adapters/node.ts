import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import { Stream } from 'node:stream';
import vary from 'vary';
import { isRecord } from '../base/options.js';
import type { BodySink, HttpRequest, Params, ParsedFile } from '../http/request/request.js';
import type { HttpResponse } from '../http/response/response.js';
import { closeWithConnection } from './pipelining.js';

/** Wraps a node:http request. A subclass adds the params, query and body that its framework has parsed. */
export abstract class NodeRequest<
  Req extends IncomingMessage = IncomingMessage,
  Res extends ServerResponse = ServerResponse,
> implements HttpRequest
{
  // These are cached, because reading a property of `req` is slow in an Express app.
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

  get status(): number {
    return this.res.statusCode;
  }

  onClose(listener: () => void): void {
    // A serverless adapter's fake socket is not a Stream, and its response emits `finish` but never `close`.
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
    // After each chunk, `req` resumes its socket in a `nextTick` callback. A microtask runs later, so the pause holds.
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
  // Node sends the headers of a HEAD response only when it ends, and a streamed body may never end.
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
    // A serverless adapter's fake socket buffers nothing, yet sets `writableNeedDrain` and never emits `drain`.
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
  // @fastify/multipart defines `file` and `files` as methods, which `isRecord` filters out.
  return [file, ...Object.values(files ?? {}).flat()].filter(isRecord);
}
