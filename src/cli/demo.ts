import { setTimeout as sleep } from 'node:timers/promises';
import { createWorker } from '../create.js';
import type { RouteConfig } from '../gateway/config/load.js';
import { readAddress } from '../gateway/config/values.js';
import { startGateway } from '../gateway/gateway.js';
import { ReplyError } from '../wire/errors.js';
import { type Command, UsageError } from './command.js';
import { createLog, stopSignal } from './serve.js';

const BUS = 'memory://demo';

const ROUTES: RouteConfig[] = [
  { method: 'GET', path: '/users/:id', target: 'users.get' },
  { method: 'POST', path: '/echo', target: 'echo' },
  { method: 'GET', path: '/slow', target: 'slow', timeout: 1000 },
  { method: 'GET', path: '/broken', target: 'broken' },
];

const tour = (url: string): string => `A gateway and its workers are running on the embedded bus, at ${url}. Try:

  curl ${url}/users/7
  curl ${url}/echo -H 'content-type: application/json' -d '{"hello":"world"}'
  # 404, from the worker
  curl -i ${url}/users/nobody
  # a timeout
  curl -i ${url}/slow
  # 500s, then an open breaker
  curl -w '\\n' '${url}/broken?try=[1-12]'
  curl ${url}/metrics
  curl ${url}/openapi.json
`;

export const demo: Command = {
  help: `Usage: stashbridge demo [--listen <host:port>]

Runs a gateway and its workers on the embedded bus, and prints curl lines to try.

Options:
  -l, --listen <host:port>    default: 127.0.0.1, on PORT or else 3000`,
  options: { listen: { type: 'string', short: 'l' } },
  maxPositionals: 0,
  async run(flags) {
    const listen = readAddress(flags.listen ?? (process.env.PORT || 3000));
    if (!listen) throw new UsageError('expected --listen, or PORT, to be host:port or a port');
    const log = createLog();
    const stopped = stopSignal();
    const worker = createWorker({ url: BUS, logger: log })
      .handle('users.get', ({ id }: { id: string }) => {
        if (!/^\d+$/.test(id)) throw new ReplyError('No such user', { status: 404, code: 'USER_NOT_FOUND' });
        return { id: Number(id), name: 'Ada' };
      })
      .handle('echo', (body) => body)
      .handle('slow', (_body, { signal }) => sleep(60_000, undefined, { signal }))
      .handle('broken', () => {
        throw new ReplyError('The database is down', { status: 500, code: 'DATABASE_DOWN' });
      });
    try {
      await worker.start();
      const gateway = await startGateway({ url: [BUS], listen, routes: ROUTES }, log, worker.registry);
      console.log(tour(gateway.url));
      await stopped;
      await gateway.close();
    } finally {
      await worker.close({ grace: 0 });
    }
  },
};
