import { hostname } from 'node:os';
import { VERSION } from '../../base/version.js';
import type { Contract } from '../../wire/contract.js';
import { type DiscoveredHandler, type DiscoveredWorker, type QueueLoad, targetOf } from '../../wire/discovery.js';
import { tryParseJson } from '../../wire/json.js';
import { type JsonSchema, jsonSchemasOf } from '../../wire/json-schema.js';
import type { QueueConsumer } from '../consumer.js';
import type { Registration } from './registration.js';

const MAX_SCHEMA_BYTES = 256 * 1024;
/** Schemas may use only this fraction of a description's size limit, to leave room for the list of handlers. */
const SCHEMA_SHARE = 0.5;

interface SizedSchema {
  side: 'request' | 'reply';
  schema: JsonSchema;
  bytes: number;
}

const converted = new WeakMap<Contract, SizedSchema[]>();

/** Describes the worker as it is now. If the schemas do not all fit in `maxBytes`, the largest are left out. */
export function describeWorker(
  name: string,
  consumers: QueueConsumer[],
  maxBytes: number,
): DiscoveredWorker & { queues: QueueLoad[] } {
  const handlers: DiscoveredHandler[] = [];
  const schemas: (SizedSchema & { handler: DiscoveredHandler })[] = [];
  for (const { plan, running: jobs } of consumers) {
    const running = new Map<Registration | undefined, number>();
    for (const { registration } of jobs.values()) running.set(registration, (running.get(registration) ?? 0) + 1);
    for (const registration of plan.registrations) {
      const { route, finished, streams } = registration;
      const handler: DiscoveredHandler = {
        target: targetOf(route),
        concurrency: plan.concurrency,
        running: running.get(registration) ?? 0,
        finished,
        ...(streams && { streams }),
      };
      handlers.push(handler);
      if (route.contract) schemas.push(...schemasOf(route.contract).map((schema) => ({ ...schema, handler })));
    }
  }
  let room = maxBytes * SCHEMA_SHARE;
  for (const { handler, side, schema, bytes } of schemas.sort((a, b) => a.bytes - b.bytes)) {
    room -= bytes;
    if (room >= 0) handler[side] = schema;
  }
  return { name, host: hostname(), pid: process.pid, version: VERSION, handlers, queues: consumers.map(loadOf) };
}

function loadOf({ queue, plan, running, overdue }: QueueConsumer): QueueLoad {
  const now = performance.now();
  const oldest = running.values().reduce((earliest, { startedAt = now }) => Math.min(earliest, startedAt), now);
  return {
    queue,
    concurrency: plan.concurrency,
    running: running.size,
    oldestMs: Math.round(now - oldest),
    overdue: overdue.count,
  };
}

/** Converts a contract to JSON Schemas on first use, and caches the result. */
function schemasOf(contract: Contract): SizedSchema[] {
  let schemas = converted.get(contract);
  if (!schemas) {
    const { request, reply } = jsonSchemasOf(contract);
    schemas = [sized('request', request), sized('reply', reply)].filter((schema) => schema !== undefined);
    converted.set(contract, schemas);
  }
  return schemas;
}

function sized(side: SizedSchema['side'], given: JsonSchema | undefined): SizedSchema | undefined {
  try {
    const json = JSON.stringify(given) ?? '';
    const bytes = Buffer.byteLength(json);
    if (bytes > MAX_SCHEMA_BYTES) return undefined;
    // A bridge refuses a whole description that is nested too deeply, so test the schema three levels down, as sent.
    const schema = (tryParseJson(`[[[${json}]]]`) as JsonSchema[][][] | undefined)?.[0]?.[0]?.[0];
    return schema && { side, schema, bytes };
  } catch {
    // The converter gave something that JSON cannot hold, such as a BigInt or a circular reference.
    return undefined;
  }
}
