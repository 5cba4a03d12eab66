import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from '../base/log.js';
import { within } from '../base/time.js';
import type { Dialer } from './dialer.js';
import type { RoundTrips } from './in-time.js';

/** The timeout of the test round trip after a stall of over two heartbeats, which a connection rarely survives. */
const PROBE_TIMEOUT = 1000;

/**
 * Detects a stall: synchronous code blocked the event loop, or the process was frozen. If the broker dropped the
 * connection during the stall, the socket still looks open, so the verifier tests the connection with a round trip.
 */
export class Verifier {
  /** Describes the latest stall, and stays set until the broker answers a round trip or the connection is lost. */
  doubt: { stall: string } | undefined;
  /** A gap of this many milliseconds between two runs of `#tick` counts as a stall. */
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

  /** Checks for a stall now, since stalled code continues before the timer can fire. Reads one clock, for speed. */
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

  /** Tests the connection with a round trip. No answer means that it is dead, as when a firewall has dropped it. */
  async #probe(doubt: object, timeout: number): Promise<void> {
    // The round trip can fail locally, at `channel_max`, and a failure does not prove that the connection is dead. So
    // wait 100 ms, which is long enough for a closed socket to be reported.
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
