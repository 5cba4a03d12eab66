import type { Link } from '../../../transport/link.js';
import { type BridgeError, Failure } from '../../../wire/errors.js';
import type { Call } from '../../call.js';
import type { BreakerOptions } from '../../options.js';
import type { Policy } from '../../policy.js';
import { PerTarget } from '../per-target.js';
import { type BreakerState, Circuit, type Verdict } from './circuit.js';

interface Target {
  readonly label: string;
  readonly circuit: Circuit;
  pending: number;
}

/** Gives each target a circuit breaker, and decides which outcomes count against it. */
export class BreakerPolicy implements Policy {
  readonly #targets: PerTarget<Target>;
  /** When the link last came back. A timeout that spans this moment is the link's fault, and not the target's. */
  #recoveredAt = -Infinity;

  constructor(
    private readonly link: Link,
    options: Required<BreakerOptions>,
    onChange: (change: { target: string; state: BreakerState }) => void,
  ) {
    this.#targets = new PerTarget<Target>(
      ({ label }) => ({
        label,
        pending: 0,
        circuit: new Circuit(options, (state) => onChange({ target: label, state })),
      }),
      ({ pending, circuit }) => {
        const idle = pending === 0 && circuit.state !== 'open';
        if (idle) circuit.shutdown();
        return idle;
      },
    );
    const recovered = (): void => {
      this.#recoveredAt = performance.now();
    };
    link.on('unblocked', recovered).on('connect', ({ reconnect }) => reconnect && recovered());
    // Calls timed out while the dead connection went unnoticed. That was not the workers' fault, so the breakers are
    // reset.
    link.on('disconnect', ({ silent }) => {
      if (silent) for (const { circuit } of this.#targets.values()) circuit.reset();
    });
  }

  admit({ route }: Call): void {
    const circuit = this.#targets.get(route)?.circuit;
    if (!circuit || circuit.admits) return;
    const { retryAfter } = circuit;
    const message = `its breaker is open after repeated failures; check its workers (next try in ${retryAfter} ms)`;
    throw new Failure('CIRCUIT_OPEN', message, { retryAfter });
  }

  begin(call: Call): void {
    const target = this.#targets.getOrCreate(call.route);
    if (!target) return;
    target.pending++;
    call.generation = target.circuit.begin();
  }

  end(call: Call, error: BridgeError | undefined): void {
    const target = call.generation >= 0 && this.#targets.get(call.route);
    if (!target) return;
    target.pending--;
    target.circuit.report(call.generation, this.#verdictOn(call, error));
  }

  states(): [label: string, state: BreakerState][] {
    return this.#targets.values().map(({ label, circuit }) => [label, circuit.state]);
  }

  shutdown(): void {
    for (const { circuit } of this.#targets.values()) circuit.shutdown();
  }

  #verdictOn(call: Call, error: BridgeError | undefined): Verdict {
    if (!error) return 'success';
    if (error.code === 'TIMEOUT')
      return this.link.problem || call.startedAt < this.#recoveredAt ? 'neither' : 'failure';
    return error.code === 'BAD_REPLY' || (error.remote?.status ?? 0) >= 500 ? 'failure' : 'neither';
  }
}
