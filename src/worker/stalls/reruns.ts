import { setTimeout as sleep } from 'node:timers/promises';
import { ignore, within } from '../../base/time.js';
import type { Acks } from '../../transport/acks.js';
import type { Link } from '../../transport/link.js';
import type { Delivery } from '../../transport/transport.js';
import { REQUEST } from '../../wire/message.js';
import type { RerunGuard } from '../broker/subscription.js';
import type { Gate } from '../gate.js';
import type { Job, RequestOutcome } from '../job.js';
import { fingerprint } from './fingerprint.js';
import { Marks } from './marks.js';

/** A request waits no longer than this for the broker to read or set its marks, and then runs without. */
const MARKS_TIMEOUT = 2000;
const POLL_INTERVAL = 250;
/** A request is remembered until a little after its deadline, within a limit. */
const REMEMBER_PAST_DEADLINE = 5000;
const MAX_REMEMBER = 10 * 60_000;

const runningMark = (key: string): string => `stashbridge.running.${key}`;
const answeredMark = (key: string): string => `stashbridge.answered.${key}`;

/** A request that was running here during a stall, or was redelivered to this worker. */
interface Run {
  readonly key: string;
  /** Other workers are told about it. A request without an id may have a twin that they must not take for it. */
  readonly shared: boolean;
  /**
   * `running` may have yet to start. `acking` has ended, and its ack or reply is not yet known to be with the broker.
   * `answered` has a reply there but no ack. `released` lost its connection for another reason than a stall.
   */
  state: 'running' | 'acking' | 'answered' | 'released';
  acks: Acks;
  /** Resolves to whether the last reply reached the broker. */
  replied?: Promise<boolean>;
  timer?: NodeJS.Timeout;
}

type Verdict = 'run' | 'wait' | 'skip';

/**
 * Keeps a request from going round and round when its handler blocks the event loop. The broker then drops the
 * connection and redelivers the request, although the first run will still answer it.
 *
 * The first run cannot warn anyone, so a second may start on another worker. That one marks the request as running
 * beforehand, and any later delivery waits for as long as the mark is there. A run that has answered but could not ack
 * marks the request as answered, and whoever gets it next only acks it.
 */
export class Reruns implements Gate, RerunGuard {
  readonly #marks: Marks;
  readonly #runs = new Map<string, Run>();
  readonly #byDelivery = new WeakMap<Delivery, Run>();
  readonly #acking = new Set<Promise<void>>();
  #closed = false;

  constructor(
    private readonly link: Link,
    private readonly runningJobs: () => Job[],
  ) {
    this.#marks = new Marks(link);
    link.on('stall', () => {
      for (const job of runningJobs()) this.#adopt(job);
    });
    link.on('disconnect', () => link.lostToStall || this.#releaseAll());
  }

  /** After a stall, a waiting request may be with another worker already, and its run would hold up the replies. */
  isReady(): boolean {
    return !this.link.inDoubt();
  }

  admit(queue: string, request: Delivery, acks: Acks, start: () => void): void {
    if (this.#runs.size === 0 && !this.#mayFollowStall(request)) start();
    else void this.#admit(fingerprint(queue, request), request, acks, start);
  }

  tracks(job: Job): boolean {
    return this.#runOf(job) !== undefined;
  }

  replying(job: Job, arrived: Promise<boolean>): void {
    const run = this.#runOf(job);
    if (run) run.replied = arrived;
  }

  /** Gives up the claims on requests that had not started, since they will not start now. */
  channelLost(): void {
    if (this.#runs.size === 0) return;
    const started = new Set(this.runningJobs().map((job) => this.#runOf(job)));
    for (const run of this.#runs.values()) {
      if (run.state === 'running' && !run.acks.channel.open && !started.has(run)) this.#forget(run);
    }
  }

  replaced(job: Job): void {
    const run = this.#runOf(job);
    if (run) this.#forget(run);
  }

  ended(job: Job, outcome: RequestOutcome): void {
    // For other requests, sending the reply has looked for a stall.
    if (!job.request.replyTo && this.link.inDoubt()) this.#adopt(job);
    const run = this.#runOf(job);
    if (!run) return;
    if (outcome === 'closed') this.#forget(run);
    else this.#followAck(run, job.remaining());
  }

  /**
   * Starts no more requests. If the replies of ended runs are still on their way, returns a promise that resolves once
   * they are with the broker.
   */
  drain(): Promise<unknown> | undefined {
    this.#closed = true;
    return this.#acking.size > 0 ? Promise.all(this.#acking) : undefined;
  }

  close(): Promise<void> {
    for (const { timer } of this.#runs.values()) clearTimeout(timer);
    this.#runs.clear();
    return this.#marks.clear();
  }

  #runOf({ request }: Job): Run | undefined {
    const run = this.#runs.size > 0 ? this.#byDelivery.get(request) : undefined;
    return run && this.#runs.get(run.key) === run ? run : undefined;
  }

  /** The broker takes at least a heartbeat to drop a stalled worker, so a younger request came back for another reason. */
  #mayFollowStall({ headers, expiration }: Delivery): boolean {
    const threshold = this.link.stallThreshold;
    const age = Date.now() - (Number(headers?.[REQUEST.deadline]) - Number(expiration));
    return threshold < Infinity && !(Math.abs(age) < threshold / 2);
  }

  async #admit(key: string, request: Delivery, acks: Acks, start: () => void): Promise<void> {
    const deadline = performance.now() + Number(request.expiration ?? Infinity);
    const live = (): boolean => acks.channel.open && !this.#closed;
    while (live()) {
      const run = this.#runs.get(key);
      if (run?.state === 'released') return start();
      if (run?.state === 'answered') {
        acks.finished(request.tag);
        run.acks = acks;
        return this.#followAck(run, deadline - performance.now());
      }
      const verdict = run ? 'wait' : await this.#askOthers(key, request, acks);
      if (!live()) return;
      if (verdict === 'run') return start();
      if (verdict === 'skip' || performance.now() > deadline) return acks.finished(request.tag);
      await sleep(POLL_INTERVAL, undefined, { ref: false });
    }
  }

  /** Reads the request's marks, and claims it if there are none. */
  async #askOthers(key: string, request: Delivery, acks: Acks): Promise<Verdict> {
    if (!isIdentified(request) || !this.#mayFollowStall(request) || this.link.blocked) return 'run';
    const askedAt = performance.now();
    const marks = Promise.all([this.#marks.exists(runningMark(key)), this.#marks.exists(answeredMark(key))]);
    // If this process stalled meanwhile, that is why no answer was read in time.
    if (!(await within(MARKS_TIMEOUT, marks))) return this.link.disturbedSince(askedAt) ? 'wait' : 'run';
    const [running, answered] = await marks;
    if (answered) return 'skip';
    if (running || this.#runs.has(key) || !acks.channel.open || this.#closed) return 'wait';
    this.#track(key, request, acks);
    await within(MARKS_TIMEOUT, this.#marks.add(runningMark(key)));
    return 'run';
  }

  #adopt(job: Job): void {
    if (this.#closed || this.tracks(job)) return;
    const key = fingerprint(job.queue, job.request);
    const earlier = this.#runs.get(key);
    // The job is a new run of a released request, or the twin of one that has ended.
    if (earlier?.state === 'released' || earlier?.state === 'acking') this.#forget(earlier);
    if (!this.#runs.has(key)) this.#track(key, job.request, job.acks);
  }

  #track(key: string, request: Delivery, acks: Acks): void {
    const run: Run = { key, shared: isIdentified(request), state: 'running', acks };
    this.#runs.set(key, run);
    this.#byDelivery.set(request, run);
  }

  /** Forgets the run once the broker has its ack. If the ack is lost, the request is remembered as answered. */
  #followAck(run: Run, remaining: number): void {
    const follow = async (): Promise<void> => {
      const acked = await run.acks.channel.sync().then(() => true, ignore);
      if (acked || (await run.replied) === false) return this.#forget(run);
      if (this.#runs.get(run.key) !== run) return;
      run.state = 'answered';
      this.#forgetAfter(run, remaining);
      if (run.shared && !this.#closed) void this.#markAnswered(run);
    };
    clearTimeout(run.timer);
    run.state = 'acking';
    run.acks.flush();
    const following = follow().finally(() => this.#acking.delete(following));
    this.#acking.add(following);
  }

  async #markAnswered(run: Run): Promise<void> {
    const name = answeredMark(run.key);
    // Declaring the mark that the request's other run has set would close the channel.
    const exists = await this.#marks.exists(name).catch(() => true);
    if (!exists && this.#runs.get(run.key) === run) await this.#marks.add(name);
  }

  /** After a cut or silent link, redelivered requests run again, and the marks' connection is likely to be dead too. */
  #releaseAll(): void {
    void this.#marks.clear();
    for (const run of this.#runs.values()) {
      if (run.state !== 'running') continue;
      run.state = 'released';
      this.#forgetAfter(run, Infinity);
    }
  }

  #forgetAfter(run: Run, remaining: number): void {
    const delay = Math.min(Math.max(remaining, 0) + REMEMBER_PAST_DEADLINE, MAX_REMEMBER);
    run.timer = setTimeout(() => this.#forget(run), delay).unref();
  }

  #forget(run: Run): void {
    clearTimeout(run.timer);
    if (this.#runs.get(run.key) !== run) return;
    this.#runs.delete(run.key);
    this.#marks.remove(runningMark(run.key));
    this.#marks.remove(answeredMark(run.key));
  }
}

const isIdentified = ({ correlationId, replyTo }: Delivery): boolean => Boolean(correlationId && replyTo);
