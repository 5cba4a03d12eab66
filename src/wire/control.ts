import { isRecord } from '../base/options.js';
import { JSON_TYPE } from './body.js';
import { tryParseJson } from './json.js';
import type { Message } from './message.js';
import type { Route } from './route.js';

/** The direct exchange on which bridges tell workers about calls under way. */
export const CONTROL_EXCHANGE = 'stashbridge.control';
/** Every worker binds this routing key, because a bridge cannot know which queues are bound to a target exchange. */
export const EVERY_WORKER = '';

/** Times that differ by no more than this many milliseconds count as the same. */
export const CLOCK_TOLERANCE = 50;

export const controlKeyOf = (route: Route): string => (route.exchange ? EVERY_WORKER : route.routingKey);

export interface Control {
  /** The ids of cancelled calls, each with the milliseconds left until its request expires. */
  cancel?: Record<string, number>;
  /**
   * The answer to a worker that asked for the time. `now` is the caller's time in Unix milliseconds. `left` gives the
   * remaining milliseconds of each call whose deadline header is wrong because the caller's clock has since changed.
   */
  clock?: { question: string; now: number; left?: Record<string, number> };
  /** Flow control for the stream `id`: the worker may send `upTo` items in total, counted from the stream's start. */
  credit?: { id: string; upTo: number };
  /** Asks the worker to send its description to the message's reply address. */
  discover?: boolean;
  /** A record that a worker has appended to a queue's ledger of runs, for the other workers that use that ledger. */
  ledger?: Record<string, unknown>;
}

export function encodeControl(control: Control): Message {
  return { body: Buffer.from(JSON.stringify(control)), contentType: JSON_TYPE };
}

/** Fields that are malformed or unknown are left out of the result. */
export function decodeControl(message: Message): Control {
  const control = tryParseJson(message.body);
  if (!isRecord(control)) return {};
  const { cancel, clock, credit, discover, ledger } = control;
  return {
    cancel: timesIn(cancel),
    clock: hasFields(clock, 'question', 'now')
      ? ({ ...clock, left: timesIn(clock.left) } as Control['clock'])
      : undefined,
    credit: hasFields(credit, 'id', 'upTo') ? (credit as Control['credit']) : undefined,
    discover: discover === true || undefined,
    ledger: isRecord(ledger) ? ledger : undefined,
  };
}

const hasNumber = (entry: [string, unknown]): entry is [string, number] => Number.isFinite(entry[1]);

const timesIn = (value: unknown): Record<string, number> | undefined =>
  isRecord(value) ? Object.fromEntries(Object.entries(value).filter(hasNumber)) : undefined;

const hasFields = (value: unknown, text: string, number: string): value is Record<string, unknown> =>
  isRecord(value) && typeof value[text] === 'string' && Number.isFinite(value[number]);
