import { inNextTurn } from '../../base/turns.js';
import { EMPTY } from '../../wire/body.js';
import { type Control, CLOCK_TOLERANCE as TOLERANCE } from '../../wire/control.js';
import { REPLY, REQUEST } from '../../wire/message.js';
import { isShortString } from '../../wire/target.js';
import type { Gate } from '../gate.js';
import type { Job } from '../job.js';
import type { ControlListener } from './listener.js';

interface CallerClock {
  /** Our wall clock minus the caller's. */
  offset: number;
  /** On the monotonic clock: when we last asked for the time, and last saw a request that had time left. */
  askedAt: number;
  liveAt: number;
  /** When the unanswered question was sent, by our wall clock. */
  questionSentAt: number | undefined;
  /** Whether requests are waiting for the answer. */
  holding: boolean;
  /** The lowest offset that the caller's answer allows. Until it has answered, the offset is only an estimate. */
  least?: number;
  /** The true deadlines, on the monotonic clock, of calls that were sent before the caller's clock was set. */
  corrected?: Map<string | undefined, number>;
}

const ANSWER_WAIT = 250;
const RECHECK = 10_000;
const RECHECK_BEFORE_DROPPING = 1000;
/** An offset by which every request has looked expired for this long is probably wrong, and is forgotten. */
const FORGET_AFTER = 30_000;
const MAX_CALLERS = 10_000;

/**
 * Converts callers' deadlines to this machine's clock, however far apart the clocks are. A request can look old because
 * it has waited or because the clocks differ, so the caller is asked for its time. If it cannot answer, its fastest
 * request so far is assumed to have arrived instantly, which errs towards running a request.
 */
export class ClockSkew implements Gate {
  readonly #callers = new Map<string, CallerClock>();
  /** Our wall clock minus the monotonic one. */
  #origin = Date.now() - performance.now();

  constructor(
    private readonly control: ControlListener,
    private readonly proceed: () => void,
  ) {}

  /** Sets the job's deadline, or returns false if it must wait for `proceed`. */
  isReady(job: Job): boolean {
    const { headers, replyTo, replyToProblem, correlationId } = job.request;
    const deadline = headers?.[REQUEST.deadline];
    if (typeof deadline !== 'number' || !Number.isFinite(deadline)) return true;
    const now = performance.now();
    const origin = Date.now() - now;
    // Our wall clock has been set, so every offset has to be measured again.
    if (Math.abs(origin - this.#origin) > TOLERANCE) this.#callers.clear();
    this.#origin = origin;
    if (job.ttl === Infinity) return headers?.['x-death'] === undefined || this.#setDeadLetterDeadline(job, deadline);
    if (replyToProblem || !replyTo || !isShortString(replyTo)) return true;
    // How long the request took to get here, plus the offset between the clocks.
    const lag = origin + job.arrivedAt - (deadline - job.ttl);
    const known = this.#callers.get(replyTo);
    const clock = known && now - known.liveAt < FORGET_AFTER ? known : this.#addCaller(replyTo, now);
    const corrected = clock.corrected?.get(correlationId);
    if (corrected !== undefined) {
      job.deadline = Math.min(corrected, job.arrivedAt + job.ttl);
      return true;
    }
    // A request that seems to have arrived before it was sent was stamped by a clock that has been set.
    if (lag >= (clock.least ?? -Infinity)) clock.offset = Math.min(clock.offset, lag);
    const waited = lag - clock.offset;
    // Both wall clocks are read in whole milliseconds; the caller must be the first to see its deadline.
    const ends = job.arrivedAt + job.ttl - Math.max(0, waited - 2);

    const first = clock.askedAt === -Infinity;
    const doubtful = Math.abs(waited) > TOLERANCE || (first && Math.abs(lag) > TOLERANCE);
    const expired = ends <= now;
    const answered = clock.questionSentAt === undefined;
    // The broker drops expired requests, so one that arrives expired casts doubt on any answer from before it came.
    const outdated = answered && ends <= job.arrivedAt && clock.askedAt < job.arrivedAt;
    const due = outdated || now - clock.askedAt > (expired ? RECHECK_BEFORE_DROPPING : RECHECK);
    if (doubtful && due && this.control.open) {
      this.#ask(job, replyTo, clock, (first || expired) && answered);
    }
    if (clock.holding) return false;
    if (!expired) clock.liveAt = now;
    job.deadline = ends;
    return true;
  }

  /** Dead-lettering removes a request's expiration, so only its deadline is left to go by. */
  #setDeadLetterDeadline(job: Job, deadline: number): boolean {
    const { replyTo, replyToProblem } = job.request;
    const now = performance.now();
    let offset = 0;
    let corrected: number | undefined;
    if (replyTo && !replyToProblem && isShortString(replyTo)) {
      const clock = this.#callers.get(replyTo) ?? this.#addCaller(replyTo, now);
      if (this.control.open && now - clock.askedAt > RECHECK)
        this.#ask(job, replyTo, clock, clock.questionSentAt === undefined);
      if (clock.holding) return false;
      if (clock.least !== undefined) offset = clock.offset;
      corrected = clock.corrected?.get(job.request.correlationId);
    }
    job.deadline = corrected ?? now + deadline + offset - Date.now();
    return true;
  }

  receiveAnswer({ question, now: theirs, left }: NonNullable<Control['clock']>): void {
    const space = question.indexOf(' ');
    const clock = this.#callers.get(question.slice(space + 1));
    if (clock?.questionSentAt !== Number(question.slice(0, space))) return;
    // They read their clock at some moment between our question and now.
    const [least, most] = [clock.questionSentAt - theirs - 1, Date.now() - theirs + 1];
    const likely = [0, clock.offset].find((offset) => offset >= least && offset <= most);
    clock.offset = likely ?? (least + most) / 2;
    clock.least = least;
    clock.corrected = left && new Map(Object.entries(left).map(([id, ms]) => [id, performance.now() + ms]));
    clock.questionSentAt = undefined;
    clock.holding = false;
    this.proceed();
  }

  #addCaller(replyTo: string, now: number): CallerClock {
    if (this.#callers.size >= MAX_CALLERS) this.#callers.clear();
    const clock = {
      offset: Infinity,
      askedAt: -Infinity,
      liveAt: now,
      questionSentAt: undefined,
      holding: false,
    };
    this.#callers.set(replyTo, clock);
    return clock;
  }

  #ask(job: Job, replyTo: string, clock: CallerClock, hold: boolean): void {
    clock.askedAt = performance.now();
    clock.questionSentAt = Date.now();
    const headers = { [REPLY.clock]: `${clock.questionSentAt} ${replyTo}` };
    job.acks.channel.publish('', replyTo, { body: EMPTY, replyTo: this.control.key, headers });
    if (!hold) return;
    clock.holding = true;
    const giveUp = (): void => {
      clock.holding = false;
      this.proceed();
    };
    // One more turn lets the socket be read once more, in case the answer came while this process was busy.
    setTimeout(() => inNextTurn(giveUp), ANSWER_WAIT).unref();
  }
}
