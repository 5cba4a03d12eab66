import { Components } from '../../gateway/description/components.js';
import { JSON_TYPE } from '../../wire/body.js';
import type { DiscoveredHandler, DiscoveredWorker } from '../../wire/discovery.js';
import type { JsonSchema } from '../../wire/json-schema.js';
import { type Route, toRoute } from '../../wire/route.js';
import { holdsReference } from '../../wire/subschemas.js';
import { toDraft7, toSelfContained } from './schemas.js';

type Served = Pick<DiscoveredHandler, 'request' | 'reply'> & { route: Route };

/** An AsyncAPI 3 document with one operation for each target, from the workers' side: each action is `receive`. */
export function toAsyncApi(workers: DiscoveredWorker[]): object {
  const channels: Record<string, object> = {};
  const operations: Record<string, object> = {};
  const components = new Components((id, _pointer, index) => `${id}.${index}`);
  const refer = (id: string, source: JsonSchema): JsonSchema => ({
    $ref: components.add(id, toSelfContained(source)).$ref,
  });
  for (const { route, request, reply } of servedBy(workers)) {
    const id = idFor(route, operations);
    const replyId = `${id}.reply`;
    const requestBody = request && refer(`${id}.request`, request);
    const replyBody = reply && refer(replyId, reply);
    channels[id] = {
      title: route.label,
      ...addressOf(route),
      messages: { request: messageWith(route.dialect ? nestRequest(route, requestBody) : requestBody) },
    };
    channels[replyId] = {
      address: null,
      messages: { reply: messageWith(route.dialect ? nestReply(replyBody) : replyBody) },
    };
    operations[id] = {
      title: route.label,
      action: 'receive',
      channel: { $ref: `#/channels/${id}` },
      messages: [{ $ref: `#/channels/${id}/messages/request` }],
      reply: {
        address: { description: "The request's AMQP property reply_to.", location: '$message.header#/reply_to' },
        channel: { $ref: `#/channels/${replyId}` },
        messages: [{ $ref: `#/channels/${replyId}/messages/reply` }],
      },
    };
  }
  const schemas = Object.entries(components.schemas).map(([id, schema]) => [id, toDraft7(schema)]);
  return {
    asyncapi: '3.0.0',
    info: { title: 'stashbridge workers', version: '1.0.0' },
    defaultContentType: JSON_TYPE,
    channels,
    operations,
    components: { schemas: Object.fromEntries(schemas) },
  };
}

/** Lists each target once, with the first request and reply schemas that any worker reported for it. */
function servedBy(workers: DiscoveredWorker[]): Served[] {
  const byKey = new Map<string, Served>();
  for (const { target, request, reply } of workers.flatMap((worker) => worker.handlers)) {
    const route = toRoute(target);
    const known = byKey.get(route.key);
    byKey.set(route.key, { route, request: known?.request ?? request, reply: known?.reply ?? reply });
  }
  return [...byKey.values()].sort((a, b) => (a.route.key < b.route.key ? -1 : 1));
}

/** Makes a unique id that needs no escaping in a `$ref`. It has no dot, so ids like `<id>.reply` are unique too. */
function idFor({ label }: Route, taken: object): string {
  const base =
    label
      .match(/[a-z\d]+/gi)
      ?.join('-')
      .slice(0, 100) ?? 'target';
  let id = base;
  for (let n = 2; id in taken; n++) id = `${base}-${n}`;
  return id;
}

function addressOf({ exchange, routingKey }: Route): object {
  const amqp = exchange
    ? { is: 'routingKey', exchange: { name: exchange } }
    : { is: 'queue', queue: { name: routingKey } };
  // AsyncAPI reads braces in an address as a parameter, and forbids ? and #, so such a routing key gets no address.
  return { address: /^[^{}?#]+$/.test(routingKey) ? routingKey : null, bindings: { amqp } };
}

function messageWith(payload: JsonSchema | undefined): object {
  const correlationId = {
    description: 'The AMQP property correlation_id.',
    location: '$message.header#/correlation_id',
  };
  return { correlationId, ...(payload && { payload }) };
}

function nestRequest({ pattern }: Route, data: JsonSchema = {}): JsonSchema {
  const properties = { pattern: holdsReference(pattern) ? {} : { const: pattern }, data, id: { type: 'string' } };
  return { type: 'object', required: ['pattern'], properties };
}

function nestReply(response: JsonSchema = {}): JsonSchema {
  return { type: 'object', properties: { response, err: {}, isDisposed: { type: 'boolean' } } };
}
