import { messageOf } from '../base/log.js';
import { type Bridge, createWorker } from '../create.js';
import type { Config } from '../gateway/config/load.js';
import { readAddress } from '../gateway/config/values.js';
import { type Gateway, startGateway } from '../gateway/gateway.js';
import { get, type Mount } from '../gateway/server/router.js';
import { serveHealth } from '../http/probes.js';
import { type Command, UsageError } from './command.js';
import { servePage } from './demo/page.js';
import { addHandlers, routesWith } from './demo/routes.js';
import { createLog, stopSignal } from './serve.js';

const BUS = 'memory://demo';
/** On a real broker, an application may already use a queue like `users.get`. The demo must not take its requests. */
const BROKER_PREFIX = 'stashbridge.demo.';

const SETTINGS: Partial<Config> = {
  info: { title: 'stashbridge demo' },
  breaker: { volumeThreshold: 5, resetTimeout: 5000 },
  shutdown: { grace: 2000 },
};

const pages = (bridge: Bridge): Mount[] => [get('/', servePage), get('/health', serveHealth(bridge))];

function cannotListen(cause: unknown): never {
  throw new Error(`cannot listen: ${messageOf(cause)}. Set PORT or --listen to a free port.`, { cause });
}

function welcome(url: string, onBroker: boolean): string {
  const where = onBroker ? 'the broker at AMQP_URL' : 'the embedded bus';
  return `Listening on ${url}, running on ${where}${onBroker ? '' : ' (set AMQP_URL to use RabbitMQ)'}.
A browser shows the tour of a gateway and its workers on ${where}, at ${url}. Or try:

  # Hello Ada
  curl ${url}/greet/1234
  curl ${url}/users/7
  curl ${url}/echo -H 'content-type: application/json' -d '{"hello":"world"}'
  # 404, from the worker
  curl -i ${url}/users/nobody
  # a timeout: 504 after one second
  curl -i ${url}/slow
  # 500s, then an open breaker: 503 for five seconds
  curl -w '\\n' '${url}/broken?try=[1-12]'
  # a stream
  curl -N ${url}/countdown -H 'accept: text/event-stream'
  # 202, with a location to poll
  curl -i -X POST ${url}/reports -H 'prefer: respond-async'
  # run this twice: the second answer is a replay
  curl -i -X POST ${url}/orders -H 'idempotency-key: first'
  # all of the above, counted and described
  curl ${url}/metrics
  curl ${url}/openapi.json
`;
}

export const demo: Command = {
  help: `Usage: stashbridge demo [--listen <host:port>]

Runs a gateway and its workers, serves a tour of them at /, and prints curl lines to try.
It uses the embedded bus, or the broker at AMQP_URL with queues named ${BROKER_PREFIX}*.

Options:
  -l, --listen <host:port>    default: 127.0.0.1, on PORT or else 3000`,
  options: { listen: { type: 'string', short: 'l' } },
  maxPositionals: 0,
  async run(flags) {
    const listen = readAddress(flags.listen ?? (process.env.PORT || 3000));
    if (!listen) throw new UsageError('expected --listen, or PORT, to be host:port or a port');
    const url = process.env.AMQP_URL || BUS;
    const onBroker = !url.startsWith('memory:');
    const prefix = onBroker ? BROKER_PREFIX : '';
    const log = createLog();
    const worker = createWorker({ url, logger: log });
    addHandlers(worker, prefix);
    const config = { ...SETTINGS, url: [url], listen, routes: routesWith(prefix) };
    let gateway: Gateway | undefined;
    try {
      await worker.start();
      gateway = await startGateway(config, log, worker.registry, pages).catch(cannotListen);
      await gateway.ready();
      // Signals are handled only from here on, so Ctrl-C still exits at once while the demo waits for the broker.
      const stopped = stopSignal();
      console.log(welcome(gateway.url, onBroker));
      await stopped;
    } finally {
      await gateway?.close();
      await worker.close({ grace: 0 });
    }
  },
};
