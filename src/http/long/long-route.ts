import { within } from '../../base/time.js';
import { fallBack } from '../../bridge/replies/one-reply.js';
import { LongCall } from '../../results/long-call.js';
import { ACCEPT_TIMEOUT, type LongCalls } from '../../results/long-calls.js';
import { cameLate, replyIn, timedOut } from '../../results/outcome.js';
import { isFromIssuer, type ResultRecord, reviveBuffer } from '../../results/store.js';
import type { LongCallEvent } from '../../telemetry/result-metrics.js';
import { BridgeError, Failure, ReplyError } from '../../wire/errors.js';
import type { Message } from '../../wire/message.js';
import type { Answer, Endpoint } from '../endpoint.js';
import type { Outgoing } from '../outgoing.js';
import { hash } from '../request/fingerprint.js';
import { idempotencyKeyOf, preferencesOf } from '../request/preferences.js';
import { type HttpRequest, isOver } from '../request/request.js';
import { bytesAsBase64 } from '../response/problem.js';
import type { HttpResponse, MaybeResponse } from '../response/response.js';

/** What the long routes of one bridge share. */
export interface SharedResults {
  readonly longCalls: LongCalls;
  locationOf(id: string, request: HttpRequest): string;
  readonly retention: number;
  count(target: string, event: LongCallEvent): void;
}

/** A handler may still be finishing this long after its deadline. A retry in that time is told to wait. */
const LINGER = 10_000;

/** A route with `async` or `idempotency`: how its calls start, and how their records become responses. */
export class LongRoute {
  constructor(
    private readonly results: SharedResults,
    readonly endpoint: Endpoint,
    private readonly name: string,
  ) {}

  isOwner(request: HttpRequest, record: ResultRecord): boolean {
    const { owner, issuer } = this.#callerOf(request);
    return record.owner === owner && isFromIssuer(record, issuer);
  }

  count(event: LongCallEvent): void {
    this.results.count(this.endpoint.route.label, event);
  }

  /** Resolves to false for a request that asks for neither a 202 nor a key, and is an ordinary call. */
  async serve(outgoing: Outgoing, request: HttpRequest, response: HttpResponse): Promise<MaybeResponse | false> {
    const { async, idempotency } = this.endpoint.options;
    const key = idempotency ? idempotencyKeyOf(request, idempotency === 'required') : undefined;
    const { respondAsync, wait = 0 } = preferencesOf(request);
    const after = (typeof async === 'object' ? async?.after : undefined) ?? Infinity;
    const patience = async && respondAsync ? Math.min(wait, after) : after;
    const isLong = key !== undefined || patience < Infinity;

    let started: LongCall | ResultRecord | undefined;
    try {
      started = await this.#start(outgoing, request, key, isLong);
    } catch (failure) {
      this.count('refused');
      // A stream has no fallback.
      if (!(failure instanceof Failure) || (!isLong && this.endpoint.streams(request))) throw failure;
      return this.#answer(this.endpoint.toError(failure), request, response);
    }
    if (!started) return false;
    outgoing.body = undefined;
    if (started instanceof LongCall) return this.#follow(started, patience, key !== undefined, request, response);
    return this.#repeat(started, outgoing, request, response);
  }

  /** The 202 of a call that is still running. */
  pending(
    { id, progress }: Pick<ResultRecord, 'id' | 'progress'>,
    request: HttpRequest,
    response: HttpResponse,
  ): HttpResponse {
    const location = this.results.locationOf(id, request);
    return response
      .setHeader('location', location)
      .setHeader('retry-after', '1')
      .setHeader('cache-control', 'no-store')
      .json(202, {
        id,
        status: 'pending',
        location,
        progress: progress && bytesAsBase64(reviveBuffer(JSON.parse(progress))),
      });
  }

  /** Answers with the stored outcome, as a direct call would have. With `evenLate`, a reply that missed the deadline counts. */
  async ended(
    record: ResultRecord,
    evenLate: boolean,
    request: HttpRequest,
    response: HttpResponse,
  ): Promise<MaybeResponse> {
    const { route, core } = this.endpoint;
    const reading =
      !evenLate && cameLate(record.outcome)
        ? Promise.reject(timedOut())
        : replyIn(record.outcome, route, core.settings);
    const ending = await reading.catch((failure: Failure) => this.endpoint.toError(failure, 'yes'));
    return this.#answer(ending, request, response, record.request);
  }

  #callerOf(request: HttpRequest): Pick<ResultRecord, 'owner' | 'issuer'> {
    const issuer = this.endpoint.hooks.issuer?.(request);
    return {
      owner: hash(this.endpoint.subjectOf(request) ?? null),
      issuer: issuer === undefined ? undefined : hash(issuer),
    };
  }

  async #start(
    outgoing: Outgoing,
    request: HttpRequest,
    key: string | undefined,
    isLong: boolean,
  ): Promise<LongCall | ResultRecord | undefined> {
    const { longCalls, retention } = this.results;
    const { hooks, timeout, target } = this.endpoint;
    const deadline = Date.now() + timeout;
    await longCalls.checkStore(timeout);
    if (!isLong) return undefined;
    const { owner, issuer } = this.#callerOf(request);
    const { fingerprint, canonical } = outgoing;
    const keyed = key !== undefined && { key: hash(owner, key), fingerprint, canonical };
    const firstRequest = hooks.respond && { params: { ...request.params }, query: { ...request.query } };
    return longCalls.start(
      { target, ...outgoing },
      { route: this.name, owner, issuer, deadline, retention, request: firstRequest, ...keyed },
    );
  }

  /** Answers with the outcome if it comes within `patience` ms, and else with a 202. */
  async #follow(
    long: LongCall,
    patience: number,
    keyed: boolean,
    request: HttpRequest,
    response: HttpResponse,
  ): Promise<MaybeResponse> {
    const { longCalls } = this.results;
    const { call } = long;
    const ending = longCalls.ending(long);
    const left = new Promise<void>((resolve) => (isOver(request) ? resolve() : request.onClose(resolve)));
    const over = Promise.race([ending, left]);
    if (patience === Infinity) await over;
    else if (patience > 0) {
      // A server that shuts down gives the 202 early, if another process can serve the result.
      const shutdown = new Promise((resolve) => longCalls.store.lasting && request.onShutdown?.(resolve));
      await within(patience, Promise.race([over, shutdown]));
    }
    // A 202 says that the request is safe, so it waits for the publisher confirm.
    const answerable = await within(ACCEPT_TIMEOUT, Promise.race([long.accepted, over]));

    // A reply can arrive before the confirm. The reply is stored by then, so a client that asked for a 202 gets a 202.
    const pollable = call.ended ? patience === 0 && call.hasAnswer : answerable;
    if (pollable && !isOver(request)) {
      if (preferencesOf(request).respondAsync) response.setHeader('preference-applied', 'respond-async');
      this.count('accepted');
      longCalls.detach(long);
      return this.pending({ id: long.id }, request, response);
    }
    if (!call.ended && !answerable) {
      const reason = longCalls.core.link.problem ?? 'check the broker';
      call.settle(new Failure('UNAVAILABLE', `the broker did not confirm the request in time: ${reason}`));
    }
    // Without a key or a location, nobody can ever ask for the outcome.
    if (!keyed) void longCalls.abandon(long, isOver(request) || !answerable);
    if (!isOver(request)) return this.#answer(await ending, request, response);
    longCalls.detach(long);
    return undefined;
  }

  /** Answers a request whose Idempotency-Key has been used before. */
  async #repeat(
    record: ResultRecord,
    outgoing: Outgoing,
    request: HttpRequest,
    response: HttpResponse,
  ): Promise<MaybeResponse> {
    const measure = record.canonical ? 'canonical' : 'fingerprint';
    if (record[measure] !== outgoing[measure]) {
      this.count('mismatch');
      throw new ReplyError('This Idempotency-Key was used for another request.', {
        status: 422,
        code: 'IDEMPOTENCY_KEY_REUSED',
      });
    }
    if (!record.outcome && Date.now() < record.deadline + LINGER) {
      this.count('conflict');
      response.setHeader('retry-after', '1');
      if (this.endpoint.options.async) response.setHeader('location', this.results.locationOf(record.id, request));
      throw new ReplyError('The first request with this Idempotency-Key is still running.', {
        status: 409,
        code: 'IN_PROGRESS',
      });
    }
    this.count('replayed');
    response.setHeader('idempotent-replayed', 'true');
    return this.ended(record, true, request, response);
  }

  async #answer(
    ending: Message | BridgeError,
    request: HttpRequest,
    response: HttpResponse,
    firstRequest?: Answer['firstRequest'],
  ): Promise<MaybeResponse> {
    const { endpoint } = this;
    let answer: Answer;
    try {
      if (ending instanceof BridgeError) throw ending;
      answer = endpoint.reply(ending, endpoint.core.settings);
    } catch (thrown) {
      const error = thrown instanceof Failure ? endpoint.toError(thrown, 'yes') : (thrown as BridgeError);
      if (error.code === 'ABORTED') throw new ReplyError('The call was cancelled.', { status: 410, code: 'CANCELLED' });
      answer = await fallBack(error, endpoint.options.fallback, endpoint);
    }
    return endpoint.answer({ ...answer, firstRequest }, request, response);
  }
}
