// Compiled, never run: see types.test.js.
import { type Contract, defineContract, type Handler, reply, type Target, type Worker } from 'stashbridge';
import * as v from 'valibot';
import { expectTypeOf } from 'vitest';
import { z } from 'zod';

declare const worker: Worker;

const request = z.object({ id: z.number() });
const status = z.enum(['placed', 'paid']);
const order = defineContract('order', { request, reply: z.object({ status }) });

worker.handle(order, async (_body) => ({ status: 'placed' }));
worker.handle(order, async () => ({ status: 'placed' }));
worker.handle(order, ({ id }) => ({ status: id ? 'placed' : 'paid' }));
worker.handle(order, () => ({ status: 'placed' }), { concurrency: 2 });
worker.handle(order, async (_body, _ctx) => ({ status: 'paid' }), { retry: { attempts: 2 } });
worker.handle(order, async (_body: { id: number }) => ({ status: 'paid' }));
worker.handle(order, (_body) => Promise.resolve({ status: 'paid' }));
worker.handle(order, (_body) => reply({ status: 'placed' }, { status: 201 }));
worker.handle(order, async () => reply({ status: 'placed' }));
worker.handle(order, async ({ id }) => (id ? { status: 'paid' } : reply({ status: 'placed' })));
worker.handle(order, async function* (_body) {
  yield { status: 'placed' };
  yield { status: 'paid' };
});
worker.handle(order, async function* () {
  yield { status: 'placed' };
});
worker.handleBatch(order, (bodies) => bodies.map(() => ({ status: 'paid' })));
worker.handleBatch(order, async (bodies) => bodies.map(({ id }) => (id ? { status: 'paid' } : new Error())), {
  size: 5,
});
worker.handleBatch(order, async () => [{ status: 'paid' }, reply({ status: 'placed' })]);

const word = defineContract('word', { request, reply: status });
worker.handle(word, () => 'paid');
worker.handle(word, (_body) => 'paid');
worker.handle(word, async ({ id }) => (id ? 'paid' : 'placed'));
worker.handle(word, async () => 'paid' as const);
worker.handle(word, async (_body) => reply('paid'));
worker.handle(word, async function* (_body) {
  yield 'placed';
  yield 'paid';
});
worker.handleBatch(word, async (bodies) => bodies.map(() => 'paid'));
worker.handle(defineContract('yes', { request, reply: z.literal(true) }), () => true);

const nested = defineContract('nested', {
  request,
  reply: z.discriminatedUnion('ok', [
    z.object({ ok: z.literal(true), pair: z.tuple([z.literal(1), status]), all: z.array(z.object({ status })) }),
    z.object({ ok: z.literal(false), history: z.array(status) }),
  ]),
});
worker.handle(nested, async ({ id }) => {
  if (id) return { ok: true, pair: [1, 'paid'], all: [{ status: 'paid' }] };
  return { ok: false, history: ['placed'] };
});
worker.handle(nested, () => ({ ok: false, history: [] }));
worker.handle(defineContract('pair', { request, reply: z.tuple([z.number(), status]) }), async ({ id }) => [
  id,
  'paid',
]);

const picked = defineContract('picked', {
  request: v.object({ id: v.number() }),
  reply: v.object({ status: v.picklist(['placed', 'paid']), pair: v.tuple([v.literal(1), v.string()]) }),
});
worker.handle(picked, async ({ id }) => ({ status: 'placed', pair: [1, id.toFixed()] }));
worker.handle(picked, () => ({ status: 'placed', pair: [1, ''] }));
worker.handleBatch(picked, (bodies) => bodies.map(() => ({ status: 'placed', pair: [1, ''] })));

const orders = defineContract('orders', { request, reply: order.reply, streams: true });
declare const items: AsyncGenerator<{ status: 'paid' }>;
worker.handle(orders, async function* () {
  yield { status: 'placed' };
});
worker.handle(orders, async (_body) => items);
worker.handle(orders, () => reply(items, { status: 201 }));
worker.handleBatch(orders, (bodies) => bodies.map(() => items));
// @ts-expect-error the contract streams
worker.handle(orders, async (_body) => ({ status: 'paid' }));
// @ts-expect-error a list is no stream
worker.handle(orders, () => [{ status: 'paid' }]);
// @ts-expect-error the contract streams
worker.handleBatch(orders, (bodies) => bodies.map(() => ({ status: 'paid' })));

// These forms compiled with release 1.0.0.
type Schemas = typeof order;
worker.handle<Schemas['request'], Schemas['reply']>(order, async (_body) => ({ status: 'paid' }));
worker.handleBatch<Schemas['request'], Schemas['reply']>(order, (bodies) => bodies.map(() => ({ status: 'paid' })));
worker.handle<{ id: number }>('plain', ({ id }) => expectTypeOf(id).toBeNumber(), { concurrency: 2 });
worker.handleBatch<number>('plain', (bodies) => bodies.map((body) => body.toFixed()));
worker.handle('plain', (body) => expectTypeOf(body).toBeAny());
worker.handle(JSON.parse(''), (body) => expectTypeOf(body).toBeAny());
worker.handle({ exchange: 'orders', routingKey: 'placed' }, (body: number) => body, { queue: 'orders' });
export const serve = <T extends Target>(target: T, handler: Handler): Worker => worker.handle(target, handler);
worker.handle(process.env.QUEUE ? 'plain' : { queue: 'other' }, async function* () {});
export const serveAny = (contract: Contract, handler: Handler): Worker => worker.handle(contract, handler);
export const plainHandle: (target: string, handler: Handler) => Worker = worker.handle;
export function serveTyped<Q extends z.ZodType, R extends z.ZodType>(
  contract: Contract<Q, R>,
  handler: (
    body: NonNullable<Q['~standard']['types']>['output'],
  ) => Promise<NonNullable<R['~standard']['types']>['input']>,
): Worker {
  return worker.handle(contract, handler).handle(contract, (body) => handler(body));
}
worker.handle(order, (body) => {
  expectTypeOf(body).toEqualTypeOf<{ id: number }>();
  throw new Error('none');
});
// @ts-expect-error the id is a number
worker.handle(order, (_body: { id: string }) => ({ status: 'paid' }));
// @ts-expect-error a type argument does not turn a contract's check off
worker.handle<{ id: number }>(order, () => 1);

export const register = (...args: Parameters<Worker['handle']>) => worker.handle(...args);
expectTypeOf<Parameters<Worker['handle']>>().not.toBeNever();
expectTypeOf<Parameters<Worker['handleBatch']>>().not.toBeNever();
expectTypeOf<Parameters<typeof import('stashbridge/express').rpc>>().not.toBeNever();

declare const bridge: import('stashbridge').Bridge;
export const wider = (): Promise<{ status: string }> => bridge.call(order, { id: 1 });
export const widerReply = (): Promise<{ body: { status: string } }> => bridge.request(order, { id: 1 });
