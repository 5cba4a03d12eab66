import type { Http2ServerRequest } from 'node:http2';
import type { FastifyReply, FastifyRequest } from 'fastify';
import type { Params, ParsedFile } from '../http/request/request.js';
import { exactJsonOf, takeCopy } from './fastify-body.js';
import { filesOn, NodeRequest } from './node.js';

/** A request of Fastify, after its hooks, its parser and its schemas. */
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
    // HTTP/2 needs no header to announce a body.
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

  /** Fastify lists an address beyond the connection's own only if it trusts the proxy that reports it. */
  get viaTrustedProxy(): boolean {
    return (this.request.ips?.length ?? 0) > 1;
  }

  get files(): ParsedFile[] {
    return filesOn(this.request);
  }

  /** The pattern that the request has matched. */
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
