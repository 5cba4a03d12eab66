import { ignore } from '../base/time.js';
import type { BridgeCore } from '../bridge/core.js';
import type { ReplyDecoder } from '../bridge/replies/one-reply.js';
import type { ResultRecord } from '../results/store.js';
import { encodeBody } from '../wire/body.js';
import { BridgeError, type Delivered, Failure, type FieldIssue } from '../wire/errors.js';
import type { JsonSchema } from '../wire/json-schema.js';
import type { Message } from '../wire/message.js';
import { decodeReply, type ReplyLimits, statusOf, toPlainContent } from '../wire/reply.js';
import { checkTarget, type Route } from '../wire/route.js';
import { allowList, RESPONSE_HEADERS } from './allowed-headers.js';
import type { LiveSchema } from './input/message.js';
import { holdUntilRead } from './large-reply.js';
import { findConflict, type RouteOptions } from './options.js';
import { ReaderBudget } from './reader-budget.js';
import { wantsEvents } from './request/preferences.js';
import type { HttpRequest } from './request/request.js';
import { setContent } from './response/content.js';
import { ReplyHeaders } from './response/reply-headers.js';
import { HttpResponse, type MaybeResponse } from './response/response.js';

/** What an adapter does for one route. `Request` is the adapter's own kind of request. */
export interface RouteHooks<Request extends HttpRequest = HttpRequest> {
  /** The entry point that the route is from, such as `express`. The gateway has none. */
  adapter?: string;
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
  /** An event stream has ended with this error, after its status was sent. */
  failedLate?(error: BridgeError, request: Request): void;
  /** Answers with a decoded reply. `response` has the reply's status and headers. */
  respond?(answer: Answer, request: Request, response: HttpResponse): MaybeResponse | Promise<MaybeResponse>;
  /** Answers a failure, as a rule with `endpoint.replyHeaders.problem`, or hands it to the framework. */
  fail(error: unknown, request: Request, response: HttpResponse, endpoint: Endpoint): MaybeResponse;
}

/** A reply, ready to be sent. */
export interface Answer {
  reply: Message;
  /** The decoded reply, on a route with `respond`. */
  value: unknown;
  /** For a poll or a replay: the params and the query of the request that started the call. */
  firstRequest?: ResultRecord['request'];
}

/** One route: its target, options and hooks, and how a reply or an error becomes its HTTP response. */
export class Endpoint implements ReplyDecoder<Answer> {
  readonly route: Route;
  /** The request headers that choose between this route's kinds of response. */
  readonly vary: string[];
  readonly replyHeaders: ReplyHeaders;
  readonly #readers: ReaderBudget;

  constructor(
    readonly core: BridgeCore,
    readonly target: unknown,
    readonly options: RouteOptions,
    readonly hooks: RouteHooks,
  ) {
    this.route = checkTarget('rpc', target);
    const conflict = findConflict({ ...options, request: hooks.message, respond: hooks.respond });
    if (conflict) throw new TypeError(`rpc: option "${conflict.option}" ${conflict.reason}`);
    this.vary = [...(hooks.respond || options.oneWay ? [] : ['Accept']), ...(options.async ? ['Prefer'] : [])];
    this.#readers = ReaderBudget.of(core);
    const responseHeaders = allowList(RESPONSE_HEADERS, options.responseHeaders);
    this.replyHeaders = new ReplyHeaders(responseHeaders, core.logger, this.route.label);
  }

  get timeout(): number {
    return this.options.timeout ?? this.core.settings.timeout;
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
