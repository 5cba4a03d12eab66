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
  /** On the monotonic clock: when we last asked the caller for its time, and last saw an unexpired request from it. */
  askedAt: number;
  liveAt: number;
  /** When we asked the caller for its time, by our wall clock. Unset once the caller has answered. */
  questionSentAt: number | undefined;
  /** Whether requests are being held back until the caller answers. */
  holding: boolean;
  /** The lowest offset that is consistent with the caller's answer. While it is unset, `offset` is an estimate. */
  least?: number;
  /** The true deadlines, on the monotonic clock, of calls that were sent before the caller's clock was changed. */
  corrected?: Map<string | undefined, number>;
}

const ANSWER_WAIT = 250;
const RECHECK = 10_000;
const RECHECK_BEFORE_DROPPING = 1000;
/** An offset that makes all of a caller's requests look expired for this long is probably wrong, and is forgotten. */
const FORGET_AFTER = 30_000;
const MAX_CALLERS = 10_000;

/**
 * Converts callers' deadlines to this machine's clock, however far apart the clocks are. A request can look old because
 * it was queued or because the clocks differ, so the worker asks the caller for its time. If the caller does not
 * answer, its fastest request so far is assumed to have arrived instantly, which errs towards running a request.
 */
export class ClockSkew implements Gate {
  readonly #callers = new Map<string, CallerClock>();
  /** Our wall clock minus the monotonic one. */
  #origin = Date.now() - performance.now();

  constructor(
    private readonly control: ControlListener,
    private readonly proceed: () => void,
  ) {}

  /** Sets the job's deadline, or returns false if the job must wait for the caller's time. `proceed` ends the wait. */
  isReady(job: Job): boolean {
    const { headers, replyTo, replyToProblem, correlationId } = job.request;
    const deadline = headers?.[REQUEST.deadline];
    if (typeof deadline !== 'number' || !Number.isFinite(deadline)) return true;
    const now = performance.now();
    const origin = Date.now() - now;
    // If our wall clock has jumped, every caller's offset has to be measured again.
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
    // If a request seems to have arrived before it was sent, the caller's clock has jumped, so ignore its lag.
    if (lag >= (clock.least ?? -Infinity)) clock.offset = Math.min(clock.offset, lag);
    const waited = lag - clock.offset;
    // Allow 2 ms, as both wall clocks are read in whole milliseconds and the caller must time out before the worker.
    const ends = job.arrivedAt + job.ttl - Math.max(0, waited - 2);

    const first = clock.askedAt === -Infinity;
    const doubtful = Math.abs(waited) > TOLERANCE || (first && Math.abs(lag) > TOLERANCE);
    const expired = ends <= now;
    const answered = clock.questionSentAt === undefined;
    // The broker drops expired requests, so a request that looks expired on arrival puts the known offset in doubt.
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

  /** Dead-lettering removes a request's `expiration`, so the job's deadline comes from the deadline header alone. */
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
    // The caller read its clock at some moment between our question and now, which bounds the offset.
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
    // Wait one more event-loop tick so that the socket is read, in case the answer arrived while the loop was blocked.
    setTimeout(() => inNextTurn(giveUp), ANSWER_WAIT).unref();
  }
}
