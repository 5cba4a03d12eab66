// Compiled, never run: see types.test.js.
import {
  type Bridge,
  BridgeError,
  type CallOptions,
  type Contract,
  defineContract,
  type RemoteFailure,
  reply,
  type Target,
  type Worker,
} from 'stashbridge';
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

expectTypeOf(await bridge.call(getUser, { id: '7' }, { fallback: null })).toEqualTypeOf<User | null>();
expectTypeOf(await bridge.call(getUser, { id: '7' }, { fallback: () => null })).toEqualTypeOf<User | null>();
expectTypeOf(
  await bridge.call(getUser, { id: '7' }, { fallback: async (_error) => null }),
).toEqualTypeOf<User | null>();
expectTypeOf((await bridge.request(getUser, { id: '7' }, { fallback: null })).body).toEqualTypeOf<User | null>();
expectTypeOf(await bridge.call(getUser, { id: '7' }, { fallback: { born: new Date() } })).toEqualTypeOf<User>();
expectTypeOf(await bridge.call(getUser, { id: '7' }, { fallback: () => ({ born: new Date() }) })).toEqualTypeOf<User>();
expectTypeOf(await bridge.call(getUser, { id: '7' }, { fallback: JSON.parse('') })).toEqualTypeOf<User>();
expectTypeOf(await bridge.call(getUser, { id: '7' }, {} as CallOptions<User>)).toEqualTypeOf<User>();
expectTypeOf(await bridge.call(getUser, { id: '7' }, { timeout: 5 })).toEqualTypeOf<User>();
expectTypeOf(
  await bridge.call<typeof getUser.request, typeof getUser.reply>(getUser, { id: '7' }),
).toEqualTypeOf<User>();
expectTypeOf(await bridge.call(JSON.parse(''), 1, { fallback: 2 })).toBeNumber();
export const forward = <T extends Target>(target: T): Promise<number> => bridge.call(target, 1, { timeout: 5 });
export const plainCall: (target: string, body: unknown) => Promise<unknown> = bridge.call;
// @ts-expect-error a type argument does not turn a contract's check off
bridge.call<number>(getUser, { id: 7 });

const welcome = defineContract('emails.welcome', { request: z.object({ to: z.string() }) });
expectTypeOf(await bridge.call(welcome, { to: 'ada' })).toBeUnknown();
await bridge.send(welcome, { to: 'ada' });
worker.handle(welcome, ({ to }) => void expectTypeOf(to).toBeString());
// @ts-expect-error the address is missing
bridge.send(welcome, {});

const users = defineContract('users.list', { request: getUser.request, reply: getUser.reply, streams: true });
expectTypeOf(await bridge.call(users, { id: '7' })).toEqualTypeOf<User[]>();
expectTypeOf(await bridge.call(users, { id: '7' }, { fallback: [] })).toEqualTypeOf<User[]>();
expectTypeOf(await bridge.call(users, { id: '7' }, { fallback: null })).toEqualTypeOf<User[] | null>();
expectTypeOf((await bridge.request(users, { id: '7' })).body).toEqualTypeOf<User[]>();
expectTypeOf((await bridge.gather(users, { id: '7' }))[0]?.body).toEqualTypeOf<User[] | undefined>();
for await (const user of bridge.stream(users, { id: '7' })) expectTypeOf(user).toEqualTypeOf<User>();
rpc(bridge, users, { respond: (list) => expectTypeOf(list).toEqualTypeOf<User[]>() });
// @ts-expect-error a fallback is a list
bridge.call(users, { id: '7' }, { fallback: { born: new Date() } });
export const contracts: Contract[] = [getUser, users];
expectTypeOf(getUser).toEqualTypeOf<Contract<typeof getUser.request, typeof getUser.reply>>();
expectTypeOf(await bridge.call(defineContract('a', { ...getUser, streams: false }), { id: '7' })).toEqualTypeOf<User>();
expectTypeOf(
  await bridge.call<typeof getUser.request, typeof getUser.reply, null>(getUser, { id: '7' }, { fallback: null }),
).toEqualTypeOf<User | null>();

class OwnError extends BridgeError {}
export function narrows(caught: unknown, error: Error, either: BridgeError | string, known: BridgeError): BridgeError {
  if (caught instanceof BridgeError) {
    // @ts-expect-error only a REMOTE error is sure to have it
    caught.remote.status;
    if (caught.code === 'REMOTE') expectTypeOf(caught.remote).toEqualTypeOf<RemoteFailure>();
    else expectTypeOf(caught.remote).toEqualTypeOf<RemoteFailure | undefined>();
    return caught;
  }
  if (!(either instanceof BridgeError)) expectTypeOf(either).toBeString();
  if (error instanceof BridgeError && error.code === 'REMOTE') error.remote.status;
  if (known instanceof OwnError) expectTypeOf(known).toEqualTypeOf<OwnError>();
  else known.status;
  return new BridgeError('TIMEOUT', 'late').code === 'CLOSED' ? known : new OwnError('CLOSED', 'closed');
}
