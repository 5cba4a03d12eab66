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

/** The hooks through which an adapter customises one route. `Request` is the adapter's own request type. */
export interface RouteHooks<Request extends HttpRequest = HttpRequest> {
  /** The name of the adapter that made the route, such as `express`. Unset for the gateway's routes. */
  adapter?: string;
  /** Whether the server hot-reloads, and so creates the route again each time its source file is saved. */
  reloads?: boolean;
  /** Builds the message, in place of the request's body or its query and params. May return a promise. */
  message?(request: Request): unknown;
  /** Returns the message's validation errors. An empty list means that the message is valid. */
  validate?(message: unknown): FieldIssue[];
  /** The JSON Schema behind `validate`. It is also used to convert text fields and to fill in defaults. */
  schema?: JsonSchema;
  /** Supplies the workers' request schema, for a route that has no schema of its own. */
  liveSchema?: LiveSchema;
  subject?(request: Request): unknown;
  /** The issuer of the token that named the subject, if it is known. */
  issuer?(request: Request): string | undefined;
  /** `claims` and `ip` give the verified token claims and the client's address, which are passed to the worker. */
  claims?(request: Request): Record<string, unknown> | undefined;
  ip?(request: Request): string | undefined;
  /** Runs when a stored result's owner polls or cancels it. Returning a response refuses that request. */
  authorizePoll?(request: Request): MaybeResponse;
  /** Called when an event stream fails after its HTTP status has been sent. */
  failedLate?(error: BridgeError, request: Request): void;
  /** Answers with a decoded reply. `response` has the reply's status and headers. */
  respond?(answer: Answer, request: Request, response: HttpResponse): MaybeResponse | Promise<MaybeResponse>;
  /** Turns an error into a response, usually with `endpoint.replyHeaders.problem`, or passes it to the framework. */
  fail(error: unknown, request: Request, response: HttpResponse, endpoint: Endpoint): MaybeResponse;
}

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
  /** The request headers that affect which kind of response this route gives, for the `Vary` header. */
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

  /** A route with `respond` never streams: `respond` may be there to hide data, and the items would bypass it. */
  streams(request: HttpRequest): boolean {
    return !this.hooks.respond && wantsEvents(request);
  }

  /** Throws if the hook returns a promise or other object: as a string, it would be the same for every client. */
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

  /** Handles every error of the route. `response` holds the headers that were set before the error. */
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
      // The hook has already applied `response`'s headers. Setting them again would undo the app's later changes.
      return this.fail(error, request, new HttpResponse());
    }
  }
}
