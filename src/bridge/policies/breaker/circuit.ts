import CircuitBreaker from 'opossum';
import { ignore } from '../../../base/time.js';
import type { Call } from '../../call.js';
import type { BreakerOptions } from '../../options.js';

export type BreakerState = 'closed' | 'open' | 'half-open';
export type Verdict = 'success' | 'failure' | 'neither';

/** The milliseconds over which opossum counts failures. */
export const WINDOW = 10_000;
const MIN_TRIAL = 1000;
const FAILED = new Error('the call failed');

function fail(): never {
  throw FAILED;
}

/**
 * One target's opossum breaker. opossum does not wrap the calls, and hears of each call only when its outcome is known.
 * That way a call can count as neither a success nor a failure, a timeout longer than opossum's window cannot skew the
 * failure rate, and calls from before the trial call cannot close or reopen a half-open breaker.
 */
export class Circuit {
  state: BreakerState = 'closed';
  /** The serial of the first call since the state last changed. The outcomes of earlier calls are ignored. */
  #firstCall: number | undefined;
  #opossum: CircuitBreaker;
  /** If the trial call has no outcome by this time, as when a long call is still queued, another trial is allowed. */
  #trialEndsAt = 0;
  #trialTimeout = Infinity;
  #nextPatientTrialAt = 0;
  #openedAt = 0;

  constructor(
    private readonly options: Required<BreakerOptions>,
    private readonly onChange: (state: BreakerState) => void,
  ) {
    this.#opossum = this.#newOpossum();
  }

  /** Milliseconds until the next trial. */
  get retryAfter(): number {
    return Math.max(1, Math.ceil(this.#openedAt + this.options.resetTimeout - performance.now()));
  }

  /** Whether the breaker opened so recently that a call sent before it opened may still get a reply. */
  get hasJustOpened(): boolean {
    return performance.now() - this.#openedAt < MIN_TRIAL;
  }

  admits(call: Call): boolean {
    return this.state === 'closed' || this.#isTrialDue || this.#isPatientTrial(call);
  }

  begin(call: Call): void {
    this.#firstCall ??= call.serial;
    if (this.state === 'closed') return;
    const next = performance.now() + Math.max(this.options.resetTimeout, MIN_TRIAL);
    if (this.#isPatientTrial(call)) this.#nextPatientTrialAt = next;
    else if (this.#isTrialDue) [this.#trialEndsAt, this.#trialTimeout] = [next, call.timeout];
  }

  get #isTrialDue(): boolean {
    return this.state === 'half-open' && performance.now() >= this.#trialEndsAt;
  }

  /** Calls with short timeouts could take and fail every trial, so calls with twice the timeout also get trials. */
  #isPatientTrial({ timeout }: Call): boolean {
    return !this.#isTrialDue && timeout >= 2 * this.#trialTimeout && performance.now() >= this.#nextPatientTrialAt;
  }

  report(serial: number, verdict: Verdict): void {
    if (serial < (this.#firstCall ?? Infinity)) return;
    this.#trialEndsAt = 0;
    if (verdict === 'neither' || (verdict === 'failure' && this.state === 'open')) return;
    if (verdict === 'failure') this.#opossum.fire().catch(ignore);
    else if (this.state !== 'closed') this.reset();
    // A success only adds to the denominator of the failure rate. Emitting 'fire' saves the three promises of `fire()`.
    else this.#opossum.emit('fire');
  }

  /** Closes the breaker by replacing the opossum instance, which would keep old failures and reopen on the next one. */
  reset(): void {
    this.#opossum.shutdown();
    this.#opossum = this.#newOpossum();
    this.#trialTimeout = Infinity;
    this.#enter('closed');
  }

  shutdown(): void {
    this.#firstCall = undefined;
    this.#opossum.shutdown();
  }

  #newOpossum(): CircuitBreaker {
    const quiet = { timeout: false as const, rollingPercentilesEnabled: false, enableSnapshots: false };
    return new CircuitBreaker(fail, { ...this.options, ...quiet })
      .on('open', () => this.#enter('open'))
      .on('halfOpen', () => this.#enter('half-open'));
  }

  #enter(state: BreakerState): void {
    this.#firstCall = undefined;
    this.#trialEndsAt = 0;
    if (state === this.state) return;
    if (state === 'open') this.#openedAt = performance.now();
    this.state = state;
    this.onChange(state);
  }
}
