import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../base/log.js';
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
    return reply && statusOf(reply) >= 400 && !job.parked
      ? this.#park(job, reasonFor(reply, job.hiddenError))
      : undefined;
  }

  /** The message stays unacked until it is parked, so it cannot be lost. */
  async #park(job: Job, reason: string): Promise<void> {
    for (let attempt = 5; job.acks.channel.open && !(await this.parking.park(job, reason)); attempt++) {
      await sleep(backoff(attempt, 60_000), undefined, { ref: false });
    }
  }
}

function reasonFor(reply: Message, hiddenError: unknown): string {
  const body = tryParseJson(reply.body);
  const { code, message } = isRecord(body) && isRecord(body.error) ? body.error : { code: 'REMOTE', message: '' };
  const detail = (hiddenError === undefined ? undefined : describe(hiddenError)) ?? message;
  return withoutCredentials(`its handler failed with ${statusOf(reply)} ${code}: ${detail}`).slice(0, MAX_REASON);
}

function describe(thrown: unknown): string | undefined {
  try {
    return thrown instanceof Error ? `${thrown.name}: ${messageOf(thrown)}` : messageOf(thrown);
  } catch {
    // An error whose properties cannot be read must not keep its message from being parked.
    return undefined;
  }
}

/** Removes each URL's user and password, and its query and fragment, which may hold a token. */
function withoutCredentials(text: string): string {
  return text.replace(/:\/\/\S+/g, (url) => {
    const rest = url.slice(Math.max(3, url.lastIndexOf('@') + 1));
    // If the last @ comes after a ?, what follows it may be a part of the query.
    if (/[?#]/.test(url.slice(0, url.length - rest.length))) return '://';
    return `://${rest.split(/[?#;]/, 1)[0]}`;
  });
}
