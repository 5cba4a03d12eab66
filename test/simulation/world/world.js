import { EventEmitter } from 'node:events';
import { setImmediate as realTurn } from 'node:timers/promises';
import { Broker } from './broker.js';
import { BridgeProgram, ForeignCaller } from './callers.js';
import { Clock } from './clock.js';
import { ForeignWorker, WorkerProgram } from './workers.js';

/** The prefixes of the queues in which workers count runs, in the last release and now. */
export const LEDGERS = ['stashbridge.attempts.', 'stashbridge.runs.'];
const PARKED = 'stashbridge.parked.';

/** The ids of the requests in a message, which may be a pack. */
export const idsIn = ({ body }) => Array.from(body.toString().matchAll(/\{"id":"(r\d+)"\}/g), ([, id]) => id);

export const finishedRuns = ({ runs }) => runs.filter(({ endedAt }) => endedAt !== undefined);

/** One broker and the programs around it, in virtual time. The same seed and script give the same history. */
export class World {
  clock = new Clock();
  /** The record of each request, by its id. */
  requests = new Map();
  /** The queues that have handlers. */
  queues = new Set();
  /** Uncaught errors and rejections that nobody planned. */
  errors = [];
  /** What really happens, as it happens: `published`, `confirmed`, `delivered`, `acked`, `requeued`, `looked` and more. */
  events = new EventEmitter();
  /** Each is `{ kind, host, from, to }`. One without a host is the broker's. */
  faults = [];
  /** When a process was last started. */
  lastStartAt = 0;
  #entries = [];
  #counts = {};
  #lastActionAt = 0;

  /** `latency` is about the milliseconds to the broker, one way. `verbose` adds every publish to the history. */
  constructor(code, { seed = 0, latency = 0.5, policyTtl, verbose = false } = {}) {
    Object.assign(this, { code, seed, latency, verbose });
    this.broker = new Broker(this, policyTtl);
  }

  get now() {
    return this.clock.now;
  }

  get history() {
    return this.#entries.map(([time, who, text]) => `${(time / 1000).toFixed(4).padStart(10)} ${who} ${text}`);
  }

  addWorker(options = {}) {
    return new WorkerProgram(this, this.#nameFor('worker'), options);
  }

  addBridge(options = {}) {
    return new BridgeProgram(this, this.#nameFor('bridge'), options);
  }

  addForeignWorker(options = {}) {
    return new ForeignWorker(this, this.#nameFor('foreign-worker'), options);
  }

  addForeignCaller() {
    return new ForeignCaller(this, this.#nameFor('foreign-caller'));
  }

  /** Declares a queue as an operator would, with a queue for parked requests if its workers may not make one. */
  addQueue(queue, { maxPriority, queueType, narrow } = {}) {
    if (this.queues.has(queue)) return;
    this.queues.add(queue);
    this.broker.declareQueue(queue, {
      ...(maxPriority && { 'x-max-priority': maxPriority }),
      ...(queueType && { 'x-queue-type': queueType }),
    });
    if (narrow) this.broker.declareQueue(PARKED + queue);
  }

  /**
   * The handler takes `ms`, then blocks the event loop for `blocks` ms, and then ends its process if there is a `poison`.
   * With `failsOnce`, its first run throws. With `watches`, it stops when its signal aborts. With `leaks`, it starts by
   * causing an uncaught `throw` or `reject`, which a worker that `survives` only logs.
   */
  addRequest(wanted) {
    const id = `r${this.requests.size + 1}`;
    const request = {
      id,
      queue: 'work',
      ms: 0,
      copies: 1,
      runs: [],
      replies: [],
      deaths: 0,
      parked: [],
      deliveries: [],
      ...wanted,
    };
    this.requests.set(id, request);
    return request;
  }

  at(time, action) {
    this.#lastActionAt = Math.max(this.#lastActionAt, time);
    this.clock.at(time, action);
  }

  runUntil(time) {
    return this.#watchingRejections(() => this.clock.runUntil(time));
  }

  /** Runs until every action is done, every call has ended and the queues are empty. False if that takes too long. */
  run(patience = 900_000) {
    const isQuiet = () =>
      this.now > this.#lastActionAt &&
      [...this.queues].every((queue) => this.broker.isEmpty(queue)) &&
      [...this.requests.values()].every(({ outcome }) => outcome);
    const deadline = Math.max(this.now, this.#lastActionAt) + patience;
    return this.#watchingRejections(async () => {
      do await this.clock.runUntil(this.now + 1000);
      while (!isQuiet() && this.now < deadline);
      return isQuiet();
    });
  }

  noteFault(kind, host, ms = 0, from = this.now) {
    this.faults.push({ kind, host, from, to: from + ms });
  }

  requestsIn(message) {
    return idsIn(message).map((id) => this.requests.get(id));
  }

  log(who, text) {
    this.#entries.push([this.now, who, text]);
  }

  /** The broker reports each publish here. */
  published(queue, message, result, sender) {
    if (this.verbose)
      this.log(sender, `> ${queue} (${result}) ${JSON.stringify(message.body.toString()).slice(1, 400)}`);
    this.events.emit('published', { queue, message, result, sender });
    if (!queue.startsWith(PARKED)) return;
    const reason = message.headers['x-sb-parked-reason'];
    for (const id of idsIn(message)) {
      this.log(sender, `parks ${id}: ${reason}`);
      this.requests.get(id).parked.push({ reason, kept: result === 'routed' });
      this.events.emit('parked', this.requests.get(id));
    }
  }

  #nameFor(kind) {
    this.#counts[kind] = (this.#counts[kind] ?? 0) + 1;
    return `${kind}${this.#counts[kind]}`;
  }

  /** Node reports unhandled rejections only when its real event loop turns. */
  async #watchingRejections(run) {
    const note = (error) => this.errors.push(error);
    process.on('unhandledRejection', note);
    try {
      return await run();
    } finally {
      await realTurn();
      process.off('unhandledRejection', note);
    }
  }
}
