import CircuitBreaker from 'opossum';
import { ignore } from '../../base/time.js';
import type { BreakerOptions } from '../options.js';

export type BreakerState = 'closed' | 'open' | 'half-open';
export type Verdict = 'success' | 'failure' | 'neither';

const FAILED = new Error('the call failed');

function fail(): never {
  throw FAILED;
}

/**
 * One target's opossum breaker. It is told about a call only when the call has ended. That way a call can count
 * neither way, a timeout longer than opossum's window cannot skew the rate, and only the trial call decides
 * a half-open breaker.
 */
export class Breaker {
  state: BreakerState = 'closed';
  /** Changes with the state. A call from an earlier era says nothing about this one. */
  era = 0;
  #circuit: CircuitBreaker;
  #trialRunning = false;
  #openedAt = 0;

  constructor(
    private readonly options: Required<BreakerOptions>,
    private readonly onChange: (state: BreakerState) => void,
  ) {
    this.#circuit = this.#newCircuit();
  }

  /** Milliseconds until the next trial. */
  get retryAfter(): number {
    return Math.max(1, Math.ceil(this.#openedAt + this.options.resetTimeout - performance.now()));
  }

  admit(): boolean {
    if (this.state === 'closed') return true;
    if (this.state === 'open' || this.#trialRunning) return false;
    this.#trialRunning = true;
    return true;
  }

  report(era: number, verdict: Verdict): void {
    if (era !== this.era) return;
    this.#trialRunning = false;
    if (verdict === 'failure') this.#circuit.fire().catch(ignore);
    else if (verdict === 'neither') return;
    else if (this.state === 'half-open') this.reset();
    // A success matters only as the denominator of the failure rate; firing for it would cost three promises.
    else this.#circuit.emit('fire');
  }

  /** Closes with a new circuit, because opossum would keep the old failures and open again on the next one. */
  reset(): void {
    this.#circuit.shutdown();
    this.#circuit = this.#newCircuit();
    this.#enter('closed');
  }

  shutdown(): void {
    this.era++;
    this.#circuit.shutdown();
  }

  #newCircuit(): CircuitBreaker {
    const quiet = { timeout: false as const, rollingPercentilesEnabled: false, enableSnapshots: false };
    return new CircuitBreaker(fail, { ...this.options, ...quiet })
      .on('open', () => this.#enter('open'))
      .on('halfOpen', () => this.#enter('half-open'));
  }

  #enter(state: BreakerState): void {
    this.era++;
    this.#trialRunning = false;
    if (state === this.state) return;
    if (state === 'open') this.#openedAt = performance.now();
    this.state = state;
    this.onChange(state);
  }
}
