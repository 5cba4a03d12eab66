import { onAbort } from '../../base/abort.js';
import { unsharedCopy } from '../../base/bytes.js';
import { type Logger, messageOf } from '../../base/log.js';
import { ignore, within } from '../../base/time.js';
import { BridgeError, ReplyError } from '../../wire/errors.js';
import type { Handler } from '../answer.js';
import { JobContext } from '../context.js';

export interface Retry {
  /** How many times the handler may run in all, the first time included. */
  attempts: number;
  /** Milliseconds before the second run. Each later wait is twice as long, up to a minute. Default 100. */
  delay?: number;
}

const MAX_BACKOFF = 60_000;

/** A 4xx error means that the request is at fault, so a retry would fail in the same way. */
const isFinal = (error: unknown): boolean =>
  (error instanceof ReplyError || error instanceof BridgeError) && error.status < 500;

/** Runs a handler again after it has thrown, for as long as the caller still waits. */
export function retrying(handler: Handler, { attempts, delay }: Retry, logger: Logger): Handler {
  const first = delay ?? 100;
  return async (body, ctx) => {
    const job = JobContext.jobOf(ctx);
    for (let attempt = 1; ; attempt++) {
      try {
        const result = await handler(attempt < attempts ? copyOf(body) : body, ctx);
        if (result instanceof Error) throw result;
        return result;
      } catch (error) {
        // Add up to 20% of jitter, so that requests that failed together are not retried together.
        const wait = Math.min(first * 2 ** (attempt - 1), Math.max(first, MAX_BACKOFF)) * (1 + Math.random() / 5);
        if (attempt >= attempts || isFinal(error) || !job.wanted() || wait >= job.remaining()) throw error;
        logger.warn(
          { ...job.logFields, attempt },
          `The handler of ${JSON.stringify(job.queue)} failed and will run again: ${messageOf(error)}`,
        );
        await pause(wait, job.signal);
        if (!job.wanted()) throw error;
      }
    }
  };
}

/**
 * Deep-copies a body, so that an attempt that mutates it and then fails does not affect the next attempt. A class
 * instance, which only a contract or a middleware can have made, is shared, as a copy would lose its private state.
 */
function copyOf(body: unknown): unknown {
  const copies = new Map<object, object>();
  function start(value: unknown): unknown {
    if (Buffer.isBuffer(value)) return unsharedCopy(value);
    if (typeof value !== 'object' || value === null) return value;
    const prototype = Object.getPrototypeOf(value);
    const isList = Array.isArray(value);
    // Under Jest, a plain object can have the prototype of another realm.
    if (!isList && prototype !== null && Object.getPrototypeOf(prototype) !== null) return value;
    if (!copies.has(value)) copies.set(value, isList ? value.slice() : Object.setPrototypeOf({ ...value }, prototype));
    return copies.get(value);
  }
  const root = start(body);
  // The loop also visits the copies that it adds, so a deep body cannot overflow the stack.
  for (const copy of copies.values()) {
    for (const [key, member] of Object.entries(copy))
      if (typeof member === 'object') Reflect.set(copy, key, start(member));
  }
  return root;
}

/** Uses the global timer, so that a test's fake clock can advance it. */
async function pause(ms: number, signal: AbortSignal): Promise<void> {
  let stopListening = ignore;
  await within(ms, new Promise<void>((resolve) => (stopListening = onAbort(signal, resolve))));
  stopListening();
}
