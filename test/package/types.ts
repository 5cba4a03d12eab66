// Compiled, never run: see types.test.js.
import { type Bridge, defineContract, reply, type Worker } from 'stashbridge';
import { rpc } from 'stashbridge/express';
import { expectTypeOf } from 'vitest';
import { z } from 'zod';

declare const bridge: Bridge;
declare const worker: Worker;

const getUser = defineContract('users.get', {
  request: z.object({ id: z.string().transform(Number) }),
  reply: z.object({ born: z.string().transform((text) => new Date(text)) }),
});
type User = { born: Date };

expectTypeOf(await bridge.call(getUser, { id: '7' })).toEqualTypeOf<User>();
expectTypeOf((await bridge.request(getUser, { id: '7' })).body).toEqualTypeOf<User>();
expectTypeOf((await bridge.gather(getUser, { id: '7' }))[0]?.body).toEqualTypeOf<User | undefined>();
for await (const user of bridge.stream(getUser, { id: '7' })) expectTypeOf(user).toEqualTypeOf<User>();
expectTypeOf(await bridge.call('plain')).toBeUnknown();
expectTypeOf(await bridge.call<number>('plain')).toBeNumber();
// @ts-expect-error the id is a string
bridge.call(getUser, { id: 7 });
// @ts-expect-error the body is required
bridge.call(getUser);
// @ts-expect-error a fallback is a reply
bridge.call(getUser, { id: '7' }, { fallback: 'none' });

worker.handle(getUser, async ({ id }, ctx) => {
  expectTypeOf(id).toBeNumber();
  await bridge.call('plain', {}, ctx);
  await bridge.call(getUser, { id: '8' }, { ctx, timeout: 5 });
  return id > 0 ? { born: '1815-12-10' } : reply({ born: '1906-12-09' }, { status: 201 });
});
worker.handle(getUser, async function* () {
  yield { born: '1815-12-10' };
});
worker.handleBatch(getUser, (bodies) => bodies.map(({ id }) => (id > 0 ? { born: '' } : new Error('none'))));
// @ts-expect-error born is a string
worker.handle(getUser, () => ({ born: 1815 }));

rpc(bridge, getUser, {
  request: (req) => ({ id: String(req.params.id) }),
  respond: (user, res) => res.send(user.born.getFullYear()),
});
// @ts-expect-error the id is missing
rpc(bridge, getUser, { request: () => ({}) });
