import { createWorker } from '../create.js';
import { readAddress } from '../gateway/config/values.js';
import { type Command, UsageError } from './command.js';
import { addHandlers, routesWith } from './demo/routes.js';
import { startServer } from './demo/server.js';
import { createLog, stopSignal } from './serve.js';

const BUS = 'memory://demo';
/** On a real broker, a queue named `users.get` may be somebody's, and the tour must not take its requests. */
const BROKER_PREFIX = 'stashbridge.demo.';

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
    try {
      await worker.start();
      const server = await startServer({ url, listen, routes: routesWith(prefix), log, registry: worker.registry });
      // Until here, a signal ends the process at once, also while it waits for a broker that is down.
      const stopped = stopSignal();
      console.log(welcome(server.url, onBroker));
      await stopped;
      await server.close();
    } finally {
      await worker.close({ grace: 0 });
    }
  },
};
