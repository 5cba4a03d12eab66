import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from '../base/log.js';
import { within } from '../base/time.js';
import type { Dialer } from './dialer.js';
import type { RoundTrips } from './in-time.js';
import { StallWatch } from './stall-watch.js';

/** How long a connection has to prove itself after a stall that it is unlikely to have outlived. */
const PROBE_TIMEOUT = 1000;

/** After a stall, a socket that the broker has dropped still looks open. This finds out whether it is. */
export class Verifier {
  /** Set from a stall until the connection has answered or is lost. */
  doubt: { stall: string } | undefined;
  #stalls: StallWatch | undefined;

  constructor(
    private readonly link: RoundTrips & { readonly logger: Logger },
    private readonly dialer: Dialer,
    private readonly report: (finding: 'stall' | 'survived' | 'dead') => void,
  ) {}

  get verified(): boolean {
    return !this.doubt && !this.#stalls?.overdue;
  }

  verify(): boolean {
    this.#stalls?.check();
    return !this.doubt;
  }

  start(): void {
    const threshold = this.dialer.stallThreshold;
    if (threshold < Infinity) this.#stalls = new StallWatch(threshold, (duration) => this.#stalled(duration));
  }

  stop(): void {
    this.#stalls?.stop();
    this.#stalls = this.doubt = undefined;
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
          'move blocking work to a worker thread, or raise the heartbeat option',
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
