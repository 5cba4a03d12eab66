import { isCount, isRecord } from '../base/options.js';
import { JSON_TYPE } from './body.js';
import { tryParseJson } from './json.js';
import type { JsonSchema } from './json-schema.js';
import type { Message } from './message.js';
import { type Route, toRoute } from './route.js';
import { isName, isShortString, type Target } from './target.js';

/** One handler of a live worker. */
export interface DiscoveredHandler {
  /** The target as a caller would write it. A queue is given as a string. */
  target: Target;
  /** How many requests may run at once. The Nest patterns of one queue share this number. */
  concurrency: number;
  running: number;
  /** How many requests the handler has finished since it was added, whatever their outcome. */
  finished: number;
  /** The JSON Schema of the contract's request. */
  request?: JsonSchema;
  /** The JSON Schema of the contract's reply, or of one item of a stream. */
  reply?: JsonSchema;
  /** Set if the handler is known to yield items, which a call gets as a list. */
  streams?: true;
}

/** What a live worker says about itself. */
export interface DiscoveredWorker {
  /** The name of the worker's connection, which the worker's `name` option sets. */
  name: string;
  host: string;
  pid: number;
  /** The version of stashbridge that it runs. */
  version: string;
  handlers: DiscoveredHandler[];
}

/** How busy a worker is with one queue. `stashbridge status` shows it, and `discover()` does not. */
export interface QueueLoad {
  queue: string;
  concurrency: number;
  running: number;
  /** For how many milliseconds the oldest handler has been running. */
  oldestMs?: number;
  /** How many handlers have run so far past their deadlines that they are probably hung. */
  overdue?: number;
}

const loads = new WeakMap<DiscoveredWorker, QueueLoad[]>();

/** A worker's load on each queue. Versions up to 1.0 do not report it, so it is derived from their queue handlers. */
export function loadsOf(worker: DiscoveredWorker): QueueLoad[] {
  const reported = loads.get(worker);
  if (reported) return reported;
  const byQueue = new Map<string, QueueLoad>();
  for (const { target, concurrency, running } of worker.handlers) {
    const { exchange, routingKey: queue } = toRoute(target);
    if (!exchange) byQueue.set(queue, { queue, concurrency, running: running + (byQueue.get(queue)?.running ?? 0) });
  }
  return [...byQueue.values()];
}

const isLoad = (load: unknown): load is QueueLoad =>
  isRecord(load) && isName(load.queue) && [load.concurrency, load.running, load.oldestMs, load.overdue].every(isCount);

/** A bridge ignores a worker's description if it is larger than this. */
export const MAX_DESCRIPTION_BYTES = 4 * 1024 * 1024;

export function targetOf({ exchange, routingKey, dialect, pattern }: Route): Target {
  if (dialect) return { queue: routingKey, pattern, dialect: dialect.name } as Target;
  if (!exchange) return routingKey;
  return routingKey ? { exchange, routingKey } : { exchange };
}

export function encodeDescription(worker: DiscoveredWorker & { queues?: QueueLoad[] }): Message {
  return { body: Buffer.from(JSON.stringify(worker)), contentType: JSON_TYPE };
}

/** Gives `undefined` for a malformed description. A malformed handler or schema, or an unknown field, is left out. */
export function decodeDescription({ body }: Message): DiscoveredWorker | undefined {
  const worker = body.length <= MAX_DESCRIPTION_BYTES ? tryParseJson(body) : undefined;
  if (!isRecord(worker)) return undefined;
  const { name, host, pid, version, handlers, queues } = worker;
  if (!isShortString(name) || !isShortString(host) || !isShortString(version)) return undefined;
  if (!isCount(pid) || !Array.isArray(handlers)) return undefined;
  const decoded = { name, host, pid, version, handlers: handlers.flatMap((handler) => decodeHandler(handler) ?? []) };
  if (Array.isArray(queues)) loads.set(decoded, queues.filter(isLoad));
  return decoded;
}

function decodeHandler(handler: unknown): DiscoveredHandler | undefined {
  if (!isRecord(handler)) return undefined;
  const { concurrency, running, finished, request, reply } = handler;
  if (!isCount(concurrency) || !isCount(running) || !isCount(finished)) return undefined;
  try {
    const target = targetOf(toRoute(handler.target));
    return {
      target,
      concurrency,
      running,
      finished,
      ...(isRecord(request) && { request }),
      ...(isRecord(reply) && { reply }),
      ...(handler.streams === true && { streams: true }),
    };
  } catch {
    return undefined;
  }
}
