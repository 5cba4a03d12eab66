import { setTimeout as sleep } from 'node:timers/promises';
import type { Worker } from '../../create.js';
import type { RouteConfig } from '../../gateway/config/load.js';
import { type BodySchema, compileBodySchema } from '../../gateway/validation/body-schema.js';
import { ReplyError } from '../../wire/errors.js';

/** Builds a schema that accepts any string in each field, and gives the /docs page an example value for each. */
const withExamples = (examples: Record<string, string>): BodySchema =>
  compileBodySchema({
    type: 'object',
    properties: Object.fromEntries(
      Object.entries(examples).map(([name, text]) => [name, { type: 'string', examples: [text] }]),
    ),
  });

const ROUTES: (RouteConfig & { target: string })[] = [
  {
    method: 'GET',
    path: '/greet/:userId',
    target: 'users.get',
    summary: 'Greet a user',
    input: 'fields',
    timeout: 1000,
    schema: withExamples({ userId: '1234' }),
    replySchema: { type: 'string', examples: ['Hello Ada'] },
  },
  { method: 'GET', path: '/users/:id', target: 'users.get', summary: 'Find a user', schema: withExamples({ id: '7' }) },
  { method: 'POST', path: '/echo', target: 'echo', summary: 'Get the body back' },
  { method: 'GET', path: '/slow', target: 'slow', summary: 'Miss the deadline', timeout: 1000 },
  { method: 'GET', path: '/broken', target: 'broken', summary: "Get a worker's error" },
  { method: 'GET', path: '/stock', target: 'stock', summary: 'Check the stock', input: 'fields' },
  { method: 'GET', path: '/countdown', target: 'countdown', summary: 'Count down, as a list or as events' },
  { method: 'POST', path: '/reports', target: 'reports', summary: 'Start a long call', async: true, timeout: 30_000 },
  { method: 'POST', path: '/orders', target: 'orders', summary: 'Place an order once', idempotency: true },
];

const NAMES = new Map([
  ['1234', 'Ada'],
  ['5678', 'Grace'],
]);

const noSuchUser = (): ReplyError => new ReplyError('No such user', { status: 404, code: 'USER_NOT_FOUND' });
const databaseDown = (): ReplyError => new ReplyError('The database is down', { status: 500, code: 'DATABASE_DOWN' });
const hang = (signal: AbortSignal): Promise<void> => sleep(60_000, undefined, { signal });

async function greet(userId: string, signal: AbortSignal): Promise<string> {
  if (userId === 'slow') await hang(signal);
  if (userId === 'broken') throw databaseDown();
  if (!NAMES.has(userId)) throw noSuchUser();
  return `Hello ${NAMES.get(userId)}`;
}

function findUser(id: string): { id: number; name: string } {
  if (!/^\d+$/.test(id)) throw noSuchUser();
  return { id: Number(id), name: 'Ada' };
}

export const routesWith = (prefix: string): RouteConfig[] =>
  ROUTES.map((route) => ({ ...route, target: prefix + route.target }));

export function addHandlers(worker: Worker, prefix: string): void {
  let orders = 0;
  worker
    .handle(`${prefix}users.get`, ({ id, userId }: { id: string; userId: string }, { http, signal }) =>
      http?.params?.userId === undefined ? findUser(id) : greet(userId, signal),
    )
    .handle(`${prefix}echo`, (body) => body)
    .handle(`${prefix}slow`, (_body, { signal }) => hang(signal))
    .handle(`${prefix}broken`, () => {
      throw databaseDown();
    })
    .handle(`${prefix}stock`, ({ database }: { database?: string }) => {
      if (database === 'down') throw databaseDown();
      return { item: 'tea', inStock: 12 };
    })
    .handle(`${prefix}countdown`, async function* (_body, { signal }) {
      for (const left of [3, 2, 1]) {
        yield { left };
        await sleep(400, undefined, { signal });
      }
    })
    .handle(`${prefix}reports`, async (_body, ctx) => {
      for (const percent of [0, 25, 50, 75]) {
        ctx.progress({ percent });
        await sleep(400, undefined, { signal: ctx.signal });
      }
      return { pages: 42 };
    })
    .handle(`${prefix}orders`, () => ({ order: ++orders }));
}
