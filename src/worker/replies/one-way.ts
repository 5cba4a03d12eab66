import { setTimeout as sleep } from 'node:timers/promises';
import { isRecord } from '../../base/options.js';
import { backoff } from '../../base/time.js';
import { tryParseJson } from '../../wire/json.js';
import type { Message } from '../../wire/message.js';
import { statusOf } from '../../wire/reply.js';
import type { Parking } from '../broker/parking.js';
import type { Job, Responder } from '../job.js';

const MAX_REASON = 500;

/** Ends a message from `bridge.send()`. Nobody waits for its result, so a failure is parked instead of being sent. */
export class OneWayResponder implements Responder {
  constructor(private readonly parking: Parking) {}

  takes(job: Job): boolean {
    return job.accepts('none') && !job.request.replyTo;
  }

  sendProgress(): void {
    // There is nobody to tell.
  }

  finish(job: Job, reply: Message | undefined): Promise<void> | undefined {
    return reply && statusOf(reply) >= 400 && !job.parked ? this.#park(job, reasonFor(reply)) : undefined;
  }

  /** The message stays unacked until it is parked, so it cannot be lost. */
  async #park(job: Job, reason: string): Promise<void> {
    for (let attempt = 5; job.acks.channel.open && !(await this.parking.park(job, reason)); attempt++) {
      await sleep(backoff(attempt, 60_000), undefined, { ref: false });
    }
  }
}

function reasonFor(reply: Message): string {
  const body = tryParseJson(reply.body);
  const { code, message } = isRecord(body) && isRecord(body.error) ? body.error : { code: 'REMOTE', message: '' };
  return `its handler failed with ${statusOf(reply)} ${code}: ${message}`.slice(0, MAX_REASON);
}
