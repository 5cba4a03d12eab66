import type { Http2ServerRequest } from 'node:http2';
import type { FastifyReply, FastifyRequest } from 'fastify';
import type { Params, ParsedFile } from '../http/request/request.js';
import { exactJsonOf, takeCopy } from './fastify-body.js';
import { filesOn, NodeRequest } from './node.js';

/** Wraps a Fastify request after Fastify's hooks, body parser and schemas have run. */
export class FastifyRouteRequest extends NodeRequest {
  declare readonly hasBody: boolean;
  declare readonly headers: FastifyRequest['headers'];
  readonly rawBody: Buffer | undefined;
  #exactJson: Buffer | undefined;

  constructor(
    readonly request: FastifyRequest,
    readonly reply: FastifyReply,
  ) {
    super(request.raw, reply.raw, request.originalUrl);
    this.headers = request.headers;
    this.rawBody = takeCopy(request);
    this.#exactJson = exactJsonOf(request, this.rawBody);
    // An HTTP/2 request can have a body without `Content-Length` or `Transfer-Encoding`.
    if (this.#http2Stream?.endAfterHeaders === false) this.hasBody ||= !this.bodyWasRead || request.body !== undefined;
  }

  get params(): Params {
    return this.request.params as Params;
  }

  get query(): object {
    return this.request.query as object;
  }

  get parsedBody(): unknown {
    return this.#exactJson ?? this.request.body;
  }

  set parsedBody(body: unknown) {
    this.#exactJson = undefined;
    this.request.body = body;
  }

  /** Fastify's `ips` has more than the socket's address only if Fastify trusts the proxy at that address. */
  get viaTrustedProxy(): boolean {
    return (this.request.ips?.length ?? 0) > 1;
  }

  get files(): ParsedFile[] {
    return filesOn(this.request);
  }

  /** The route pattern that the request matched, such as `/users/:id`. */
  get route(): string | undefined {
    return this.request.routeOptions.url;
  }

  override get answered(): boolean {
    return this.reply.sent || this.res.headersSent;
  }

  override get clientLeft(): boolean {
    return (this.#http2Stream ?? this.res).destroyed;
  }

  get #http2Stream(): Http2ServerRequest['stream'] | undefined {
    return this.req.httpVersionMajor === 2 ? (this.req as unknown as Http2ServerRequest).stream : undefined;
  }
}
