// Compiled, never run: types.test.js expects one error for each handler, which names the wrong value.
import { defineContract, reply, type Worker } from 'stashbridge';
import * as v from 'valibot';
import { z } from 'zod';

declare const worker: Worker;
const order = defineContract('order', {
  request: z.object({}),
  reply: z.object({ status: z.enum(['placed', 'paid']) }),
});
const word = defineContract('word', { request: v.object({}), reply: v.picklist(['placed', 'paid']) });

worker.handle(order, async (_body) => ({ status: 'lost' }));
worker.handle(order, () => ({ status: 'lost' }), { concurrency: 2 });
worker.handle(order, async (_body) => reply({ status: 'lost' }));
worker.handle(order, async function* () {
  yield { status: 'lost' };
});
worker.handleBatch(order, (bodies) => bodies.map(() => ({ status: 'lost' })));
worker.handle(word, (_body) => 'lost');
