import { setTimeout as sleep } from 'node:timers/promises';
import { v4 as uuid } from 'uuid';
import { messageOf } from '../base/log.js';
import { backoff, ignore, toDelay, within } from '../base/time.js';
import type { BridgeCore } from '../bridge/core.js';
import { aborted, closed, overloaded, unavailable } from '../bridge/failures.js';
import type { CallOptions } from '../bridge/options.js';
import { Encoded } from '../wire/body.js';
import { BridgeError, Failure } from '../wire/errors.js';
import type { Headers, Message } from '../wire/message.js';
import type { Route } from '../wire/route.js';
import { LongCall } from './long-call.js';
import { asksForRetry, cameLate, replyIn, timedOut } from './outcome.js';
import { OutcomeQueue } from './outcome-queue.js';
import { type Accepted, isFromIssuer, type Outcome, type Records, type ResultRecord, StoreFull } from './store.js';
import { Watchers } from './watchers.js';

export interface LongRequest {
  target: unknown;
  body: unknown;
  options: CallOptions;
  headers: Headers;
}

/** However long a call may take, its client hears within this time whether it was accepted. */
export const ACCEPT_TIMEOUT = 10_000;
/** How long before its deadline a call that has no outcome checks that its record is still there. */
const LAST_LOOK = 500;

/** Makes calls whose outcomes are stored, and finds them again. Its methods throw only Failures. */
export class LongCalls {
  readonly watchers: Watchers;
  readonly #queue: OutcomeQueue;
  /** The calls that this process has made and that have not ended, by id. */
  readonly #local = new Map<string, LongCall>();
  /** The ids of records whose removal failed and has to be tried again. */
  readonly #pendingRemovals = new Set<string>();
  /** Resolves once the first attempt to reach the store has succeeded or failed. */
  readonly #firstStoreAttempt: Promise<unknown>;
  /** The bytes of the requests that wait for the store or the outcome queue. The outbox does not count them yet. */
  #startingBytes = 0;

  constructor(
    readonly core: BridgeCore,
    readonly store: Records,
    ownsStore: boolean,
  ) {
    this.watchers = new Watchers(store);
    this.#queue = new OutcomeQueue(core, store, this.watchers, (id) => this.#local.get(id)?.key);
    this.#firstStoreAttempt = store.identity().catch(ignore);
    core.on('closing', () => {
      this.watchers.wakeAll();
      for (const long of this.#local.values()) if (long.detached) this.detach(long);
    });
    core.beforeDisconnect(async () => {
      this.watchers.stop();
      await Promise.all([this.#queue.close(ownsStore && !store.lasting), ownsStore && store.close()]);
    });
  }

  async checkStore(timeout: number): Promise<void> {
    if (this.core.closing) throw closed();
    if (!this.store.up) await within(timeout, this.#firstStoreAttempt);
    if (!this.store.up) throw unavailable('the result store cannot be reached');
  }

  /** Records the call and sends it. If its idempotency key is taken, resolves to the key's record instead. */
  async start(request: LongRequest, accepted: Accepted): Promise<LongCall | ResultRecord> {
    const { maxUnsentBytes } = this.core.settings;
    const size = request.body instanceof Encoded ? request.body.body.length : 0;
    if (this.#startingBytes + size > maxUnsentBytes) {
      throw overloaded(`the requests waiting to be recorded would pass maxUnsentBytes (${maxUnsentBytes})`);
    }
    this.#startingBytes += size;
    try {
      return await this.#startForIssuer(request, accepted);
    } finally {
      this.#startingBytes -= size;
    }
  }

  async #startForIssuer(request: LongRequest, accepted: Accepted): Promise<LongCall | ResultRecord> {
    const { key, issuer } = accepted;
    if (!key || !issuer) return this.#start(request, accepted);
    // A key is stored without its issuer, so that a retry is recognised by older gateways, which ignore issuers.
    // The issuer is appended only if a user with the same subject from another issuer has taken the key. Each attempt
    // checks both keys in one step, so that two duplicates cannot take one key each.
    const issuersKey = `${key}.${issuer}`;
    let started = await this.#start(request, accepted, [], issuersKey);
    while (!(started instanceof LongCall || isFromIssuer(started, issuer)))
      started = await this.#start(request, { ...accepted, key: issuersKey }, [started.id], key);
    return started;
  }

  async #recordWith(key: string, deadline: number): Promise<ResultRecord | undefined> {
    const finding = this.store.holderOf(key).then((id) => (id ? this.store.read(id) : undefined));
    if (!(await within(Math.max(1, deadline - Date.now()), finding.catch(ignore))))
      storeFailed(new Error('it did not answer in time'));
    const record = await finding.catch(storeFailed);
    return asksForRetry(record?.outcome) ? undefined : record;
  }

  async #start(
    request: LongRequest,
    accepted: Accepted,
    ignored: string[] = [],
    otherKey?: string,
  ): Promise<LongCall | ResultRecord> {
    const left = (): number => Math.max(1, accepted.deadline - Date.now());
    // A retry with a known idempotency key is answered from the store, even while the broker is down.
    for (const key of this.#queue.up ? [] : [otherKey, accepted.key]) {
      const record = key && (await this.#recordWith(key, accepted.deadline));
      if (record && !ignored.includes(record.id)) return record;
    }
    const replyTo = await this.#queue.address(Math.min(left(), ACCEPT_TIMEOUT));
    const id = uuid();
    const holder = await this.#awaitCreation(id, this.store.create(id, accepted, ignored, otherKey), left());
    if (holder) {
      // The record that held the key may be gone by now, if its call failed without being delivered.
      const earlier = await this.read(holder);
      return earlier && !asksForRetry(earlier.outcome)
        ? earlier
        : this.#start(request, accepted, [...ignored, holder], otherKey);
    }

    const long = new LongCall(id, accepted.key, replyTo, request.headers, this.store);
    const options = { ...request.options, timeout: left(), persistent: true, onProgress: ignore };
    long.call = this.core.dispatcher.dispatch(request.target, request.body, options, long);
    this.#watch(long);
    return long;
  }

  /** Ends the call once its outcome is in the store. */
  #watch(long: LongCall): void {
    const { id, call } = long;
    this.#local.set(id, long);
    const stopWatching = this.watchers.add(id, (record, outcome = record?.outcome) => {
      if (outcome) void this.#settleWith(long, outcome);
    });
    // Redis does not announce a flush or a hang. Check the record, so that the timeout is not blamed on the target.
    const lookAgain = async (): Promise<void> => {
      long.recordMissing = true;
      long.recordMissing = !(await this.watchers.look(id));
    };
    const delay = Math.max(call.timeout - LAST_LOOK, call.timeout / 2);
    const timer = setTimeout(lookAgain, toDelay(delay)).unref();
    void long.ended.then(() => {
      this.#local.delete(id);
      clearTimeout(timer);
      stopWatching();
    });
  }

  /**
   * Resolves to the reply or the error. If the request was never delivered, its record is removed first, which frees
   * its key.
   */
  async ending(long: LongCall): Promise<Message | BridgeError> {
    const ending = await long.ended;
    if (ending instanceof BridgeError && ending.delivered === 'no') await this.#remove(long.id);
    return ending;
  }

  /** Records that no client waits for the call in this process, so `close()` need not wait for it either. */
  detach(long: LongCall): void {
    long.detached = true;
    if (this.core.closing)
      long.call.settle(new Failure('CLOSED', 'the bridge closed; the outcome will be in the store'));
  }

  /** Forgets a call that nobody can ask about, and tells its worker to stop if `cancel` is set. */
  async abandon({ call, id }: LongCall, cancel: boolean): Promise<void> {
    call.settle(aborted('the client left'));
    if (cancel && call.delivered === 'maybe') this.core.control.cancel(call.route, id, call.remaining());
    await this.#remove(id);
  }

  read(id: string): Promise<ResultRecord | undefined> {
    return this.store.read(id).catch(storeFailed);
  }

  /** Resolves to whether the call was still running. */
  async cancel({ id, deadline }: ResultRecord, route: Route): Promise<boolean> {
    const cancelled = await this.store.complete(id, { kind: 'cancelled' }).catch(storeFailed);
    if (cancelled) this.core.control.cancel(route, id, deadline - Date.now());
    return cancelled;
  }

  async #awaitCreation(
    id: string,
    creating: Promise<string | undefined>,
    timeout: number,
  ): Promise<string | undefined> {
    try {
      if (!(await within(timeout, creating.catch(ignore)))) throw new Error('it did not answer in time');
      return await creating;
    } catch (error) {
      // The record may exist although the store's answer was lost. Remove it, so that the key is free for a retry.
      if (!(error instanceof StoreFull)) void creating.catch(ignore).then(() => this.#remove(id));
      return storeFailed(error);
    }
  }

  async #remove(id: string): Promise<void> {
    try {
      await this.store.remove(id);
    } catch {
      if (this.#pendingRemovals.size < this.core.settings.maxPending && this.#pendingRemovals.add(id).size === 1)
        void this.#retryRemovals();
    }
  }

  async #retryRemovals(): Promise<void> {
    for (let attempt = 0; this.#pendingRemovals.size > 0 && !this.core.closing; attempt++) {
      await sleep(backoff(attempt), undefined, { ref: false });
      try {
        for (const id of this.#pendingRemovals)
          await this.store.remove(id).then(() => this.#pendingRemovals.delete(id));
      } catch {
        // The store is still down.
      }
    }
  }

  async #settleWith(long: LongCall, outcome: Outcome): Promise<void> {
    const { call } = long;
    try {
      if (cameLate(outcome)) throw timedOut();
      if (outcome.kind === 'reply') call.replied(outcome.reply);
      long.reply = await replyIn(outcome, call.route, this.core.settings);
      call.settle();
    } catch (failure) {
      call.settle(failure);
    }
  }
}

/** The store's own error is left out, because a Redis error carries its command, and that can hold a password. */
function storeFailed(error: unknown): never {
  throw error instanceof StoreFull
    ? overloaded(error.message)
    : unavailable(`the result store failed: ${messageOf(error)}`);
}
