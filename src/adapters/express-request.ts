import type { NextFunction, Request, Response } from 'express';
import vary from 'vary';
import type { Params, ParsedFile } from '../http/request/request.js';
import { Failure } from '../wire/errors.js';
import { filesOn, NodeRequest } from './node.js';

/** Both of Express's query parsers silently drop the values after this many. */
const PARSER_LIMIT = 1000;

/** Wraps an Express 4 or 5 request. Properties that the app's functions can change are read from `req` on each use. */
export class ExpressRequest extends NodeRequest<Request, Response> {
  /** Whether a response that has already begun belongs to this route, and not to another middleware. */
  ownsResponse = false;

  constructor(
    req: Request,
    res: Response,
    readonly next: NextFunction,
  ) {
    super(req, res, req.originalUrl ?? req.url);
  }

  get params(): Params {
    return this.req.params;
  }

  get query(): object {
    return this.req.query;
  }

  get parsedBody(): unknown {
    return this.req.body;
  }

  set parsedBody(body: unknown) {
    this.req.body = body;
  }

  /** NestJS and Firebase keep the unparsed body in `req.rawBody`, as do apps that use a body parser's `verify`. */
  get rawBody(): unknown {
    return (this.req as { rawBody?: unknown }).rawBody;
  }

  get viaTrustedProxy(): boolean {
    return Boolean(this.req.app?.get('trust proxy fn')?.(this.req.socket.remoteAddress, 0));
  }

  get files(): ParsedFile[] {
    return filesOn(this.req);
  }

  /** The route pattern that the request matched, such as `/users/:id`. */
  get route(): string | undefined {
    const { route, baseUrl } = this.req;
    return typeof route?.path === 'string' ? (baseUrl ?? '') + route.path : undefined;
  }

  addVary(names: string[]): void {
    if (names.length > 0 && !this.res.headersSent) vary(this.res, names);
  }

  checkQuery(query: object): void {
    const { url } = this;
    if (url.length <= PARSER_LIMIT || !url.includes('?')) return;
    const pairs = url.slice(url.indexOf('?') + 1).split('&');
    if (pairs.length <= PARSER_LIMIT || this.req.app?.get('query parser') === false) return;
    const parsed = countValues(query);
    if (parsed <= PARSER_LIMIT && parsed < pairs.filter(Boolean).length) {
      throw new Failure('INVALID_REQUEST', `the query has more than ${PARSER_LIMIT} values`);
    }
  }
}

function countValues(value: unknown): number {
  if (typeof value !== 'object' || value === null) return 1;
  return Object.values(value).reduce((sum: number, item) => sum + countValues(item), 0);
}
