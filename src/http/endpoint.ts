import { ignore } from '../base/time.js';
import type { BridgeCore } from '../bridge/core.js';
import type { CallOptions } from '../bridge/options.js';
import type { ReplyDecoder } from '../bridge/replies/one-reply.js';
import type { ResultRecord } from '../results/store.js';
import { decodeBody, encodeBody } from '../wire/body.js';
import {
  BridgeError,
  breaksSchema,
  type Delivered,
  Failure,
  type FieldIssue,
  type ReplyError,
} from '../wire/errors.js';
import type { JsonSchema } from '../wire/json-schema.js';
import { type Content, type Headers, type Message, REQUEST } from '../wire/message.js';
import { decodeReply, type ReplyLimits, statusOf, toPlainContent } from '../wire/reply.js';
import { checkTarget, type Route } from '../wire/route.js';
import { allowList, pickRequestHeaders, REQUEST_HEADERS, RESPONSE_HEADERS } from './allowed-headers.js';
import { type Built, type LiveSchema, MessageBuilder } from './input/message.js';
import type { Sources } from './input/sources.js';
import { holdUntilRead } from './large-reply.js';
import { findConflict, type RouteOptions } from './options.js';
import { ReaderBudget } from './reader-budget.js';
import { asSent, readBody, recoverBody } from './request/body.js';
import { canonicalOf, fingerprintOf, fingerprintOfMessage, withClaims } from './request/fingerprint.js';
import { PathParameterCheck } from './request/path-parameters.js';
import { wantsEvents } from './request/preferences.js';
import { type HttpRequest, pathOf } from './request/request.js';
import { UploadBudget } from './request/upload-budget.js';
import { setContent } from './response/content.js';
import { errorResponse } from './response/problem.js';
import { ReplyHeaders } from './response/reply-headers.js';
import { HttpResponse, type MaybeResponse } from './response/response.js';

/** What an adapter does for one route. `Request` is the adapter's own kind of request. */
export interface RouteHooks<Request extends HttpRequest = HttpRequest> {
  /** Whether the server makes a route again each time that its file is saved. */
  reloads?: boolean;
  /** Builds the message, in place of the request's body or its query and params. May return a promise. */
  message?(request: Request): unknown;
  /** Lists what is wrong with a message. */
  validate?(message: unknown): FieldIssue[];
  /** The JSON Schema behind `validate`, by which text is converted and defaults are filled in. */
  schema?: JsonSchema;
  /** For a route without a schema of its own. */
  liveSchema?: LiveSchema;
  subject?(request: Request): unknown;
  /** Who vouches for the subject, where that is known. */
  issuer?(request: Request): string | undefined;
  /** The verified claims and the client's address, for the worker. */
  claims?(request: Request): Record<string, unknown> | undefined;
  ip?(request: Request): string | undefined;
  /** May refuse the owner of one of the route's results, who asks to read or cancel it. */
  authorizePoll?(request: Request): MaybeResponse;
  /** Answers with a decoded reply. `response` has the reply's status and headers. */
  respond?(answer: Answer, request: Request, response: HttpResponse): MaybeResponse | Promise<MaybeResponse>;
  /** Answers a failure, as a rule with `endpoint.problem`, or hands it to the framework. */
  fail(error: unknown, request: Request, response: HttpResponse, endpoint: Endpoint): MaybeResponse;
}

/** A call, ready to be made. */
export interface Outgoing {
  /** Whoever makes the call clears this, so that a request that waits for its reply does not hold its body. */
  body: unknown;
  options: CallOptions;
  /** Of a request with an idempotency key, on a route that honours it. */
  fingerprint: string | undefined;
  canonical: string | undefined;
  /** Our own headers. */
  headers: Headers;
  /** Where the message's fields came from, if not all from the body. */
  sources?: Sources;
}

/** A reply, ready to be sent. */
export interface Answer {
  reply: Message;
  /** The decoded reply, on a route with `respond`. */
  value: unknown;
  /** For a poll or a replay: the params and the query of the request that started the call. */
  firstRequest?: ResultRecord['request'];
}

/** One route's translations: an HTTP request to a call, and a reply or an error to an HTTP response. */
export class Endpoint implements ReplyDecoder<Answer> {
  readonly route: Route;
  /** The request headers that choose between this route's kinds of response. */
  readonly vary: string[];
  readonly replyHeaders: ReplyHeaders;
  readonly #requestHeaders: Set<string>;
  readonly #callOptions: CallOptions;
  readonly #pathParameters: PathParameterCheck;
  readonly #uploads: UploadBudget;
  readonly #readers: ReaderBudget;
  readonly #messages: MessageBuilder;

  constructor(
    readonly core: BridgeCore,
    readonly target: unknown,
    readonly options: RouteOptions,
    readonly hooks: RouteHooks,
  ) {
    this.route = checkTarget('rpc', target);
    const conflict = findConflict({ ...options, request: hooks.message, respond: hooks.respond });
    if (conflict) throw new TypeError(`rpc: option "${conflict.option}" ${conflict.reason}`);
    const { schema, liveSchema, validate } = hooks;
    const contract = hooks.message ? undefined : this.route.contract;
    this.#messages = new MessageBuilder({ schema, liveSchema, validate, contract, timeout: this.timeout });
    this.vary = [...(hooks.respond || options.oneWay ? [] : ['Accept']), ...(options.async ? ['Prefer'] : [])];
    this.#pathParameters = new PathParameterCheck(core.logger, this.route.label, !options.input);
    this.#uploads = UploadBudget.of(core);
    this.#readers = ReaderBudget.of(core);
    const { timeout, priority, persistent, idempotent, requireWorker, fallback } = options;
    const given = Object.entries({ timeout, priority, persistent, idempotent, requireWorker, fallback });
    this.#callOptions = Object.fromEntries(given.filter(([, value]) => value !== undefined));
    this.#requestHeaders = allowList(REQUEST_HEADERS, options.requestHeaders);
    const responseHeaders = allowList(RESPONSE_HEADERS, options.responseHeaders);
    this.replyHeaders = new ReplyHeaders(responseHeaders, core.logger, this.route.label);
  }

  get timeout(): number {
    return this.options.timeout ?? this.core.settings.timeout;
  }

  async read(request: HttpRequest): Promise<Outgoing> {
    const { hooks } = this;
    const maxBodyBytes = Math.min(this.options.maxBodyBytes ?? Infinity, this.core.settings.maxBodyBytes);
    const { method, url, headers: given, params, query, hasBody } = request;
    request.checkQuery?.(query);
    let content: Content | undefined;
    if (hasBody && !request.bodyWasRead) content = await readBody(request, maxBodyBytes, this.#uploads);
    // A route that builds its own message takes a parsed body as it is.
    else if (hasBody && !hooks.message) content = recoverBody(request);
    const keyed = this.options.idempotency && given['idempotency-key'] !== undefined;
    let fingerprint = keyed ? fingerprintOf(request, content) : undefined;
    // Earlier releases fingerprint a parsed body as they write it, so the client's bytes come in only now.
    if (content && request.bodyWasRead) content = asSent(content, request);
    let canonical = keyed ? canonicalOf(request, content) : undefined;
    if (hooks.message && content) request.parsedBody = decodeBody(content, maxBodyBytes);

    const headers = pickRequestHeaders(given, this.#requestHeaders);
    const subject = this.subjectOf(request);
    const joins = this.options.input === 'fields';
    const message = hooks.message ? await hooks.message(request) : content;
    if (hasBody && !joins && this.#pathParameters.applies(method, params)) {
      await this.#pathParameters.check(method, params, content ?? request.parsedBody, message);
    }
    let built: Built;
    if (hooks.message) built = { body: checked(message, hooks) };
    else if (joins) built = await this.#messages.fromFields({ request, query, params, content });
    else if (this.#messages.isChecked) built = await this.#messages.fromBody({ request, query, params, content });
    else built = { body: content ?? { ...query, ...params } };
    const { body, sources, waited } = built;
    const claims = hooks.claims?.(request);
    if (keyed) fingerprint = withClaims(fingerprint ?? fingerprintOfMessage(request, body), claims);
    canonical &&= withClaims(canonical, claims);
    const own: Headers = {};
    const ip = hooks.ip?.(request);
    own[REQUEST.http] = JSON.stringify({ method, path: pathOf(url), params, query, subject, claims, ip });
    let options = headers || subject ? { headers, subject, ...this.#callOptions } : this.#callOptions;
    if (waited) options = { ...options, timeout: Math.max(this.timeout - waited, 1) };
    return { body, fingerprint, canonical, options, headers: own, sources };
  }

  /** A route with `respond` never streams: the items would bypass a function that may be there to hide something. */
  streams(request: HttpRequest): boolean {
    return !this.hooks.respond && wantsEvents(request);
  }

  /** Refuses a promise or another object, which would make every client look the same. */
  subjectOf(request: HttpRequest): string | undefined {
    const subject = this.hooks.subject?.(request) ?? undefined;
    if (subject === undefined || typeof subject === 'string') return subject;
    if (typeof subject === 'number' || typeof subject === 'bigint') return String(subject);
    if (subject instanceof Promise) subject.catch(ignore);
    throw new TypeError('rpc: option "subject" must return a string or undefined, and cannot be async');
  }

  reply(reply: Message, limits: ReplyLimits): Answer {
    if (this.hooks.respond) return { reply, value: decodeReply(reply, limits) };
    return { reply: toPlainContent(reply, limits), value: undefined };
  }

  fallback(value: unknown): Answer {
    return { reply: this.hooks.respond ? encodeBody(undefined) : encodeBody(value), value };
  }

  /** Completes `response` with a reply. */
  answer(answer: Answer, request: HttpRequest, response: HttpResponse): MaybeResponse | Promise<MaybeResponse> {
    if (request.answered) return undefined;
    const { reply } = answer;
    response.status = statusOf(reply);
    this.replyHeaders.copy(reply.headers, response);
    if (!this.hooks.respond)
      return holdUntilRead(this.#readers, request, setContent(response, reply, this.replyHeaders));
    holdUntilRead(this.#readers, request, undefined, reply.body.length);
    return this.#respond(answer, request, response);
  }

  /** Every error of the route ends here. `response` has the headers that were decided before it. */
  fail(thrown: unknown, request: HttpRequest, response: HttpResponse): MaybeResponse {
    const error = thrown instanceof Failure ? this.toError(thrown) : thrown;
    if (error instanceof BridgeError && error.code === 'ABORTED' && request.clientLeft) return undefined;
    return holdUntilRead(this.#readers, request, this.hooks.fail(error, request, response, this));
  }

  /** Completes `response` with problem+json, and with those of the error's headers that the route allows. */
  problem(error: BridgeError | ReplyError, response: HttpResponse): HttpResponse {
    this.replyHeaders.copy(error.headers, response);
    return errorResponse(error, response);
  }

  toError({ code, message, details }: Failure, delivered: Delivered = 'no'): BridgeError {
    return new BridgeError(code, message, { target: this.route.label, delivered, ...details });
  }

  async #respond(answer: Answer, request: HttpRequest, response: HttpResponse): Promise<MaybeResponse> {
    try {
      return await this.hooks.respond?.(answer, request, response);
    } catch (error) {
      // The hook has used `response`, and setting its headers again would undo what the app has done since.
      return this.fail(error, request, new HttpResponse());
    }
  }
}

function checked(message: unknown, hooks: RouteHooks): unknown {
  const issues = hooks.validate?.(message) ?? [];
  if (issues.length > 0) throw breaksSchema('INVALID_REQUEST', 'the body', issues);
  return message;
}
