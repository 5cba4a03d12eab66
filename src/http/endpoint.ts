import type { Request, Response } from 'express';
import { ignore } from '../base/time.js';
import type { BridgeCore } from '../bridge/core.js';
import type { CallOptions } from '../bridge/options.js';
import type { ReplyDecoder } from '../bridge/replies/one-reply.js';
import { decodeBody, encodeBody, isJsonType } from '../wire/body.js';
import { BridgeError, breaksSchema, type Delivered, Failure, type FieldIssue, ReplyError } from '../wire/errors.js';
import { type Content, type Headers, type Message, REQUEST } from '../wire/message.js';
import { decodeReply, statusOf, toPlainContent } from '../wire/reply.js';
import { checkTarget, type Route } from '../wire/route.js';
import { allowList, pickRequestHeaders, REQUEST_HEADERS, RESPONSE_HEADERS, ReplyHeaders } from './allowed-headers.js';
import type { RpcOptions } from './options.js';
import { hasBody, readBody, recoverBody } from './request/body.js';
import { fingerprintOf, fingerprintOfMessage } from './request/fingerprint.js';
import { PathParameterCheck } from './request/path-parameters.js';
import { wantsEvents } from './request/preferences.js';
import { checkQueryIsWhole } from './request/query.js';
import { sendContent, sendError } from './response/problem.js';

/** A call, ready to be made. */
export interface Outgoing {
  body: unknown;
  options: CallOptions;
  /** Of a request with an idempotency key, on a route that honours it. */
  fingerprint: string | undefined;
  /** Our own headers. */
  headers: Headers;
}

/** A reply, ready to be sent. `value` is there when the route has a `respond`. */
export interface Answer {
  reply: Message;
  value: unknown;
}

const givenToRespond = new WeakSet<Response>();

/** One route's translations: an HTTP request to a call, and a reply or an error to an HTTP response. */
export class Endpoint implements ReplyDecoder<Answer> {
  readonly route: Route;
  /** The request headers that choose between this route's kinds of response. */
  readonly vary: string[];
  readonly #requestHeaders: Set<string>;
  readonly #replyHeaders: ReplyHeaders;
  readonly #callOptions: CallOptions;
  readonly #pathParameters: PathParameterCheck;

  constructor(
    readonly core: BridgeCore,
    readonly target: unknown,
    readonly options: RpcOptions,
    private readonly validate?: (message: unknown) => FieldIssue[],
    /** Who vouches for the subject, where that is known. */
    readonly issuerOf?: (req: Request) => string | undefined,
  ) {
    this.route = checkTarget('rpc', target);
    this.vary = [...(options.respond ? [] : ['Accept']), ...(options.async ? ['Prefer'] : [])];
    this.#pathParameters = new PathParameterCheck(core.logger, this.route.label);
    const { timeout, priority, persistent, idempotent, requireWorker, fallback } = options;
    const given = Object.entries({ timeout, priority, persistent, idempotent, requireWorker, fallback });
    this.#callOptions = Object.fromEntries(given.filter(([, value]) => value !== undefined));
    this.#requestHeaders = allowList(REQUEST_HEADERS, options.requestHeaders);
    const responseHeaders = allowList(RESPONSE_HEADERS, options.responseHeaders);
    this.#replyHeaders = new ReplyHeaders(responseHeaders, core.logger, this.route.label);
  }

  get timeout(): number {
    return this.options.timeout ?? this.core.settings.timeout;
  }

  async read(req: Request): Promise<Outgoing> {
    const { request } = this.options;
    // An app may send an event stream's headers itself, before the route. Its error handler must then end it.
    if (req.res?.headersSent && !req.res.writableEnded) givenToRespond.add(req.res);
    const maxBodyBytes = Math.min(this.options.maxBodyBytes ?? Infinity, this.core.settings.maxBodyBytes);
    // Each is read once: in an Express app, a property of `req` costs as much as a step of the call.
    const { headers: given, method, params, query, readableEnded } = req;
    const url = req.originalUrl ?? req.url;
    checkQueryIsWhole(req, url, query);
    let content: Content | undefined;
    // With `request`, a body that a parser has read is that function's business.
    if (hasBody(given) && !(request && readableEnded)) {
      content = readableEnded ? recoverBody(req.body, given) : await readBody(req, maxBodyBytes);
    }
    const keyed = this.options.idempotency && given['idempotency-key'] !== undefined;
    let fingerprint = keyed ? fingerprintOf(req, content, hasBody(given)) : undefined;
    if (request && content) req.body = decodeBody(content, maxBodyBytes);

    const path = pathOf(url);
    const headers = pickRequestHeaders(given, this.#requestHeaders);
    const subject = this.subjectOf(req);
    const body = request ? await request(req) : (content ?? { ...query, ...params });
    if (hasBody(given) && this.#pathParameters.applies(method, params)) {
      await this.#pathParameters.check(method, params, content ?? req.body, body);
    }
    if (this.validate) checkFields(this.validate(content ? decodeBody(content, maxBodyBytes) : body), content);
    if (keyed) fingerprint ??= fingerprintOfMessage(req, body);
    const http = JSON.stringify({ method, path, params, query, subject });
    const own: Headers = {};
    own[REQUEST.http] = http;
    return {
      body,
      fingerprint,
      options: headers ? { headers, ...this.#callOptions } : this.#callOptions,
      headers: own,
    };
  }

  /** A route with `respond` never streams: items would go out past a function that may be there to hide something. */
  streams(req: Request): boolean {
    return !this.options.respond && wantsEvents(req);
  }

  /** A promise or another object would make every client look the same. */
  subjectOf(req: Request): string | undefined {
    const subject: unknown = this.options.subject?.(req) ?? undefined;
    if (subject === undefined || typeof subject === 'string') return subject;
    if (typeof subject === 'number' || typeof subject === 'bigint') return String(subject);
    if (subject instanceof Promise) subject.catch(ignore);
    throw new TypeError('rpc: option "subject" must return a string or undefined, and cannot be async');
  }

  reply(reply: Message, maxBodyBytes: number): Answer {
    if (this.options.respond) return { reply, value: decodeReply(reply, maxBodyBytes) };
    return { reply: toPlainContent(reply, maxBodyBytes), value: undefined };
  }

  fallback(value: unknown): Answer {
    return { reply: this.options.respond ? encodeBody(undefined) : encodeBody(value), value };
  }

  /** Returns what `respond` returned, which may be a promise. */
  send({ reply, value }: Answer, req: Request, res: Response): unknown {
    if (res.headersSent) return undefined;
    this.#replyHeaders.copy(reply.headers, res);
    if (!this.options.respond) return sendContent(res, statusOf(reply), reply, this.#replyHeaders);
    res.statusCode = statusOf(reply);
    givenToRespond.add(res);
    return this.options.respond(value, res, req);
  }

  fail(thrown: unknown, res: Response, next: (error: unknown) => void): void {
    const error = thrown instanceof Failure ? this.toError(thrown) : thrown;
    if (error instanceof BridgeError && error.code === 'ABORTED' && res.destroyed) return;
    const ours = error instanceof BridgeError || error instanceof ReplyError;
    // Something else has answered. Express would react to an error by cutting the connection under that answer.
    if (ours && res.headersSent && !givenToRespond.has(res)) return;
    if (!ours || this.options.errors === 'next' || res.headersSent) {
      // Express's last error handler sends all of `error.headers`, and throws on a value that HTTP cannot carry.
      if (error instanceof BridgeError && error.headers)
        Object.assign(error, { headers: this.#replyHeaders.pick(error.headers, res) });
      // Express takes a falsy value, or the word 'route', to mean that all is well.
      next(
        error instanceof Error ? error : new Error('rpc: a value that is not an Error was thrown', { cause: error }),
      );
    } else {
      this.#replyHeaders.copy(error.headers, res);
      sendError(res, error);
    }
  }

  toError({ code, message, details }: Failure, delivered: Delivered = 'no'): BridgeError {
    return new BridgeError(code, message, { target: this.route.label, delivered, ...details });
  }
}

export function pathOf(url: string): string {
  const mark = url.indexOf('?');
  return mark === -1 ? url : url.slice(0, mark);
}

function checkFields(issues: FieldIssue[], content: Content | undefined): void {
  if (content && !isJsonType(content.contentType ?? '')) {
    throw new Failure('INVALID_REQUEST', 'the body must be JSON, with Content-Type: application/json');
  }
  if (issues.length > 0) throw breaksSchema('INVALID_REQUEST', 'the body', issues);
}
