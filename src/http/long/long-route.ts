import type { Request, Response } from 'express';
import { within } from '../../base/time.js';
import { fallBack } from '../../bridge/replies/one-reply.js';
import { LongCall } from '../../results/long-call.js';
import { ACCEPT_TIMEOUT, type LongCalls } from '../../results/long-calls.js';
import { cameLate, replyIn, timedOut } from '../../results/outcome.js';
import { isFromIssuer, type ResultRecord } from '../../results/store.js';
import type { LongCallEvent } from '../../telemetry/result-metrics.js';
import { BridgeError, Failure, ReplyError } from '../../wire/errors.js';
import type { Message } from '../../wire/message.js';
import type { Answer, Endpoint, Outgoing } from '../endpoint.js';
import { hash } from '../request/fingerprint.js';
import { idempotencyKeyOf, preferencesOf } from '../request/preferences.js';
import { bytesAsBase64, isOver, sendJson, setHeaders } from '../response/problem.js';

/** What the long routes of one bridge share. */
export interface Results {
  readonly longCalls: LongCalls;
  locationOf(id: string, req: Request): string;
  readonly retention: number;
  readonly routes: Map<string, LongRoute>;
  count(target: string, event: LongCallEvent): void;
}

/** For this long after the deadline a handler may well be finishing, so a retry is told to wait rather than that it failed. */
const LINGER = 10_000;

/** A store keeps a report of bytes in the form that `Buffer#toJSON` gives. */
function toProgress(json: string): unknown {
  const value = JSON.parse(json);
  return json.startsWith('{"type":"Buffer","data":[') && Object.keys(value).length === 2
    ? Buffer.from(value.data)
    : value;
}

/** A route with `async` or `idempotency`: how its calls start, and how their records become responses. */
export class LongRoute {
  constructor(
    private readonly results: Results,
    readonly endpoint: Endpoint,
    private readonly name: string,
  ) {}

  isOwner(req: Request, record: ResultRecord): boolean {
    const { owner, issuer } = this.#callerOf(req);
    return record.owner === owner && isFromIssuer(record, issuer);
  }

  count(event: LongCallEvent): void {
    this.results.count(this.endpoint.route.label, event);
  }

  /** Resolves to false for a request that asks for neither a 202 nor a key, and is an ordinary call. */
  async serve(outgoing: Outgoing, req: Request, res: Response): Promise<boolean> {
    const { async, idempotency } = this.endpoint.options;
    const key = idempotency ? idempotencyKeyOf(req, idempotency === 'required') : undefined;
    const { respondAsync, wait = 0 } = preferencesOf(req);
    const after = (typeof async === 'object' ? async?.after : undefined) ?? Infinity;
    const patience = async && respondAsync ? Math.min(wait, after) : after;
    const isLong = key !== undefined || patience < Infinity;

    let started: LongCall | ResultRecord | undefined;
    try {
      started = await this.#start(outgoing, req, key, isLong);
    } catch (failure) {
      this.count('refused');
      // A stream has no fallback.
      if (!(failure instanceof Failure) || (!isLong && this.endpoint.streams(req))) throw failure;
      await this.#send(this.endpoint.toError(failure), req, res);
      return true;
    }
    if (!started) return false;
    if (started instanceof LongCall) await this.#follow(started, patience, key !== undefined, req, res);
    else await this.#repeat(started, outgoing, req, res);
    return true;
  }

  sendPending({ id, progress }: Pick<ResultRecord, 'id' | 'progress'>, req: Request, res: Response): void {
    const location = this.results.locationOf(id, req);
    setHeaders(res, { location, 'retry-after': 1, 'cache-control': 'no-store' });
    sendJson(res, 202, { id, status: 'pending', location, progress: progress && bytesAsBase64(toProgress(progress)) });
  }

  /** What the direct call would have answered. With `evenLate`, a reply that missed the deadline counts. */
  async sendOutcome(record: ResultRecord, evenLate: boolean, req: Request, res: Response): Promise<void> {
    const { route, core } = this.endpoint;
    const reading =
      !evenLate && cameLate(record) ? Promise.reject(timedOut()) : replyIn(record, route, core.settings.maxBodyBytes);
    const ending = await reading.catch((failure: Failure) => this.endpoint.toError(failure, 'yes'));
    // A poll has a URL of its own, and `respond` was written for the route's.
    const asFirst = record.request ? Object.create(req, Object.getOwnPropertyDescriptors(record.request)) : req;
    await this.#send(ending, asFirst, res);
  }

  #callerOf(req: Request): Pick<ResultRecord, 'owner' | 'issuer'> {
    const issuer = this.endpoint.issuerOf?.(req);
    return {
      owner: hash(this.endpoint.subjectOf(req) ?? null),
      issuer: issuer === undefined ? undefined : hash(issuer),
    };
  }

  async #start(
    outgoing: Outgoing,
    req: Request,
    key: string | undefined,
    isLong: boolean,
  ): Promise<LongCall | ResultRecord | undefined> {
    const { longCalls, retention } = this.results;
    const { options, timeout, target } = this.endpoint;
    const deadline = Date.now() + timeout;
    await longCalls.checkStore(timeout);
    if (!isLong) return undefined;
    const { owner, issuer } = this.#callerOf(req);
    const keyed = key !== undefined && { key: hash(owner, key), fingerprint: outgoing.fingerprint };
    const request = options.respond && { params: { ...req.params }, query: { ...req.query } };
    return longCalls.start(
      { target, ...outgoing },
      { route: this.name, owner, issuer, deadline, retention, request, ...keyed },
    );
  }

  /** Answers with the outcome if it comes within the client's patience, and else with a 202. */
  async #follow(long: LongCall, patience: number, keyed: boolean, req: Request, res: Response): Promise<void> {
    const { longCalls } = this.results;
    const { call } = long;
    const ending = longCalls.ending(long);
    const left = new Promise((resolve) => (isOver(res) ? resolve(undefined) : res.on('close', resolve)));
    const over = Promise.race([ending, left]);
    await (patience === Infinity ? over : patience > 0 && within(patience, over));
    // A 202 is a promise, so it waits for the broker's.
    const answerable = await within(ACCEPT_TIMEOUT, Promise.race([long.accepted, over]));

    // A reply can overtake the confirm. It is in the store by then, and a client that asked for a 202 still gets one.
    const pollable = call.ended ? patience === 0 && call.hasAnswer : answerable;
    if (pollable && !isOver(res)) {
      if (preferencesOf(req).respondAsync) res.setHeader('preference-applied', 'respond-async');
      this.count('accepted');
      this.sendPending({ id: long.id }, req, res);
      return longCalls.detach(long);
    }
    if (!call.ended && !answerable) {
      const reason = longCalls.core.link.problem ?? 'check the broker';
      call.settle(new Failure('UNAVAILABLE', `the broker did not confirm the request in time: ${reason}`));
    }
    // Without a key or a location, nobody can ever ask for the outcome.
    if (!keyed) void longCalls.abandon(long, isOver(res) || !answerable);
    if (isOver(res)) longCalls.detach(long);
    else await this.#send(await ending, req, res);
  }

  async #repeat(record: ResultRecord, outgoing: Outgoing, req: Request, res: Response): Promise<void> {
    if (record.fingerprint !== outgoing.fingerprint) {
      this.count('mismatch');
      throw new ReplyError('This Idempotency-Key was used for another request.', {
        status: 422,
        code: 'IDEMPOTENCY_KEY_REUSED',
      });
    }
    if (!record.outcome && Date.now() < record.deadline + LINGER) {
      this.count('conflict');
      setHeaders(res, { 'retry-after': 1 });
      if (this.endpoint.options.async) setHeaders(res, { location: this.results.locationOf(record.id, req) });
      throw new ReplyError('The first request with this Idempotency-Key is still running.', {
        status: 409,
        code: 'IN_PROGRESS',
      });
    }
    this.count('replayed');
    setHeaders(res, { 'idempotent-replayed': 'true' });
    await this.sendOutcome(record, true, req, res);
  }

  async #send(ending: Message | BridgeError, req: Request, res: Response): Promise<void> {
    const { endpoint } = this;
    let answer: Answer;
    try {
      if (ending instanceof BridgeError) throw ending;
      answer = endpoint.reply(ending, endpoint.core.settings.maxBodyBytes);
    } catch (thrown) {
      const error = thrown instanceof Failure ? endpoint.toError(thrown, 'yes') : (thrown as BridgeError);
      if (error.code === 'ABORTED') throw new ReplyError('The call was cancelled.', { status: 410, code: 'CANCELLED' });
      answer = await fallBack(error, endpoint.options.fallback, endpoint);
    }
    await endpoint.send(answer, req, res);
  }
}
