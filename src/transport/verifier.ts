import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from '../base/log.js';
import { within } from '../base/time.js';
import type { Dialer } from './dialer.js';
import type { RoundTrips } from './in-time.js';

/** How long a connection has to prove itself after a stall that it is unlikely to have outlived. */
const PROBE_TIMEOUT = 1000;

/**
 * Notices a stall, in which code blocked the event loop or the process was frozen. A socket that the broker has dropped
 * meanwhile still looks open, so this then finds out whether it is.
 */
export class Verifier {
  /** Set from a stall until the connection has answered or is lost. */
  doubt: { stall: string } | undefined;
  /** The milliseconds between two ticks that count as a stall. */
  #threshold = Infinity;
  #monotonic = 0;
  /** The monotonic clock can stand still while a machine is suspended, so the wall clock is read too. */
  #wall = 0;
  #ticker: NodeJS.Timeout | undefined;

  constructor(
    private readonly link: RoundTrips & { readonly logger: Logger },
    private readonly dialer: Dialer,
    private readonly report: (finding: 'stall' | 'survived' | 'dead') => void,
  ) {}

  get verified(): boolean {
    return !this.doubt && Date.now() - this.#wall < this.#threshold;
  }

  /** Code that has stalled goes on before the ticker's next turn, so this looks too. For speed, it reads one clock. */
  verify(): boolean {
    if (Date.now() - this.#wall >= this.#threshold) this.#tick();
    return !this.doubt;
  }

  start(): void {
    this.#threshold = this.dialer.stallThreshold;
    this.#monotonic = performance.now();
    this.#wall = Date.now();
    if (this.#threshold < Infinity) this.#ticker = setInterval(() => this.#tick(), this.#threshold / 10).unref();
  }

  stop(): void {
    clearInterval(this.#ticker);
    this.#threshold = Infinity;
    this.doubt = undefined;
  }

  #tick(): void {
    const gap = Math.max(performance.now() - this.#monotonic, Date.now() - this.#wall);
    this.#monotonic = performance.now();
    this.#wall = Date.now();
    if (gap >= this.#threshold) this.#stalled(gap);
  }

  #stalled(duration: number): void {
    const { heartbeat, connectTimeout } = this.dialer;
    const doubt = { stall: `the event loop stalled for ${(duration / 1000).toFixed(1)} s` };
    this.doubt = doubt;
    if (duration >= heartbeat * 1000) {
      this.link.logger.warn(
        { stalledMs: Math.round(duration), heartbeat },
        `No heartbeat could be sent: ${doubt.stall}, blocked by synchronous code or frozen with the process. ` +
          `The broker drops a connection that misses two heartbeats of ${heartbeat} s; ` +
          'move blocking work to a worker thread, or raise the heartbeat option and the heartbeat in rabbitmq.conf',
      );
    }
    void this.#probe(doubt, duration > heartbeat * 2000 ? PROBE_TIMEOUT : connectTimeout);
    this.report('stall');
  }

  /** Ends the doubt with a round trip. A firewall may have forgotten the connection, so no answer means that it is dead. */
  async #probe(doubt: object, timeout: number): Promise<void> {
    // At its `channel_max`, a connection refuses the channel by itself. A socket that is closed shows within the wait.
    const roundTrip = this.link.roundTrip().catch(() => sleep(100, undefined, { ref: false }));
    // The second wait lets the socket be read once more, in case the answer came while this process was busy.
    const answered = (await within(timeout, roundTrip)) || (await within(50, roundTrip));
    if (this.verify() || doubt !== this.doubt) return;
    // A broker that has blocked a connection neither answers nor expects heartbeats.
    if (!answered && !this.link.blocked) return this.report('dead');
    this.doubt = undefined;
    this.report('survived');
  }
}
