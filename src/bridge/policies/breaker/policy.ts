import { inMicrotask, inNextTurn } from '../../../base/turns.js';
import type { Link } from '../../../transport/link.js';
import { type BridgeError, Failure } from '../../../wire/errors.js';
import type { Call } from '../../call.js';
import type { BreakerOptions } from '../../options.js';
import type { Policy } from '../../policy.js';
import { PerTarget } from '../per-target.js';
import { type BreakerState, Circuit, type Verdict } from './circuit.js';
import { Patience } from './patience.js';
import { Subjects } from './subjects.js';

/** A deadline that is noticed this many milliseconds late means that this process was too busy to read replies. */
const STALLED = 1000;

interface Target {
  readonly label: string;
  readonly circuit: Circuit;
  pending: number;
  /** Created by the first call that has a `subject`. */
  subjects?: Subjects;
  readonly patience: Patience;
  /** The start time of the newest call that the target has replied to. */
  repliedUpTo: number;
}

/** Whether the breaker lets the call through and counts the call's outcome for or against the target. */
const isTested = ({ circuit, subjects }: Target, call: Call): boolean =>
  circuit.admits(call) || subjects?.isUnaffected(call.subject) === true;

const describeChange = (label: string, state: BreakerState): string =>
  `The breaker of ${JSON.stringify(label)} ${state === 'closed' ? 'has closed' : 'has opened after repeated timeouts or 5xx replies'}`;

/** Gives each target a circuit breaker, and decides which outcomes count against it. */
export class BreakerPolicy implements Policy {
  readonly #targets: PerTarget<Target>;

  constructor(
    private readonly link: Link,
    options: Required<BreakerOptions>,
    private readonly loadShedding: { explains(call: Call): boolean } | undefined,
    onChange: (change: { target: string; state: BreakerState }) => void,
  ) {
    this.#targets = new PerTarget<Target>(
      ({ label }) => {
        const patience = new Patience(options.errorThresholdPercentage / 100);
        let wasClosed = true;
        const circuit = new Circuit(options, (state) => {
          // A breaker reopens after every failed trial, so log only the first opening, and the closing.
          if (wasClosed || state === 'closed') link.logger.warn({ target: label, state }, describeChange(label, state));
          wasClosed = state === 'closed';
          if (state === 'closed') patience.reset();
          onChange({ target: label, state });
        });
        return { label, circuit, patience, pending: 0, repliedUpTo: -Infinity };
      },
      ({ pending, circuit }) => {
        const idle = pending === 0 && circuit.state !== 'open';
        if (idle) circuit.shutdown();
        return idle;
      },
    );
    // Until a heartbeat timeout or a blocked connection is detected, calls time out as if the workers were broken.
    // Those failures were not the targets' fault, so every breaker is reset.
    const resetAll = (): void => {
      for (const { circuit } of this.#targets.values()) circuit.reset();
    };
    link.on('disconnect', ({ silent }) => silent && resetAll()).on('blocked', resetAll);
  }

  admit(call: Call): void {
    const target = this.#targets.get(call.route);
    if (!target || isTested(target, call)) return;
    if (target.patience.spares(call, target.pending > 0 && target.circuit.hasJustOpened)) return;
    const { retryAfter } = target.circuit;
    const message = `its breaker is open after repeated failures; check its workers (next try in ${retryAfter} ms)`;
    throw new Failure('CIRCUIT_OPEN', message, { retryAfter });
  }

  begin(call: Call): void {
    const target = this.#targets.getOrCreate(call.route);
    target.pending++;
    if (call.subject) target.subjects ??= new Subjects();
    // A call that passes an open breaker only for its longer timeout is not a trial, and cannot close the breaker.
    if (isTested(target, call)) target.circuit.begin(call);
  }

  firstReply(call: Call): void {
    const target = this.#targets.getOrCreate(call.route);
    target.patience.replied(call);
    target.repliedUpTo = Math.max(target.repliedUpTo, call.startedAt);
    if (target.circuit.state === 'closed') return;
    // If this reply ends the call, `end` reports the outcome. If the call goes on, the reply counts as a success.
    const decide = (): unknown => call.ended || this.#report(target, call, 'success');
    // A contract's validator or a long call's result store ends the call asynchronously, so wait an event-loop tick.
    if (call.hasAnswer && (call.route.contract || !call.usesReplyQueue)) inNextTurn(decide);
    else inMicrotask(decide);
  }

  end(call: Call, error: BridgeError | undefined): void {
    const target = this.#targets.getOrCreate(call.route);
    target.pending--;
    const verdict = this.#verdictOn(target, call, error);
    if (verdict === 'failure' && error?.code === 'TIMEOUT')
      target.patience.timedOut(call, target.circuit.state === 'open');
    else if (verdict !== 'neither') target.patience.answered(verdict === 'failure');
    this.#report(target, call, verdict);
  }

  states(): [label: string, state: BreakerState][] {
    return this.#targets.values().map(({ label, circuit }) => [label, circuit.state]);
  }

  shutdown(): void {
    for (const { circuit } of this.#targets.values()) circuit.shutdown();
  }

  #report({ circuit, subjects }: Target, { serial, subject }: Call, verdict: Verdict): void {
    if (verdict === 'success') subjects?.succeeded(subject, performance.now());
    const excused = verdict === 'failure' && subjects?.failed(subject, performance.now()) === false;
    circuit.report(serial, excused ? 'neither' : verdict);
  }

  #verdictOn(target: Target, call: Call, error: BridgeError | undefined): Verdict {
    if (!error) return 'success';
    if (call.failedLocally) return 'neither';
    // A 4xx comes from a worker that is alive and has judged the request.
    if (error.remote) return error.remote.status >= 500 ? 'failure' : 'success';
    if (error.code === 'TIMEOUT') return this.#isToBlameForTimeout(target, call) ? 'failure' : 'neither';
    return error.code === 'BAD_REPLY' ? 'failure' : 'neither';
  }

  #isToBlameForTimeout(target: Target, call: Call): boolean {
    if (this.link.disturbedSince(call.startedAt) || call.remaining() < -STALLED) return false;
    // A stream that timed out after some items was read too slowly, or was too long for the caller's timeout.
    if (call.hasAnswer) return false;
    // A timeout shorter than the target's fastest reply so far is the caller's fault.
    const { fastest, lastReplyAt } = target.patience;
    if (call.timeout < fastest && fastest < Infinity) return false;
    if (!this.loadShedding) return true;
    // If the workers replied during this call, but only to older calls, they are overloaded and not broken.
    const wasBehind = lastReplyAt > call.startedAt && target.repliedUpTo < call.startedAt;
    return !wasBehind && !this.loadShedding.explains(call);
  }
}
