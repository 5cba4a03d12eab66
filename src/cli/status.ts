import { messageOf } from '../base/log.js';
import { Bridge } from '../bridge/bridge.js';
import type { Link } from '../transport/link.js';
import { type Counts, isQueueDown } from '../transport/transport.js';
import { loadsOf, type QueueLoad } from '../wire/discovery.js';
import { parkedQueueOf, secondParkedQueueOf } from '../wire/parking.js';
import { toRoute } from '../wire/route.js';
import { isName, nameRule } from '../wire/target.js';
import { defaultQueueOf } from '../worker/broker/topology.js';
import { type Command, UsageError } from './command.js';
import { BROKER_OPTIONS, brokerOf, CONNECT_TIMEOUT, connect, createLink } from './connect.js';
import { countOf } from './count.js';
import { formatTable, printable, printableJson } from './terminal.js';

const HEADINGS = ['QUEUE', 'WAITING', 'CONSUMERS', 'RUNNING', 'OLDEST', 'PARKED', 'PROBLEM'];

/** A figure that is not known is `null`. */
interface Row {
  queue: string;
  waiting: number | null;
  consumers: number | null;
  running: number | null;
  concurrency: number | null;
  oldestMs: number | null;
  overdue: number | null;
  parked: number | null;
  problems: string[];
}

export const status: Command = {
  help: `Usage: stashbridge status [queue…] [options]

Prints a row for each queue: its waiting requests and consumers, the requests that are running against the workers'
concurrency, the age of the oldest of those, its parked requests, and what is wrong. Without names, it takes the queues of
the live workers and, with --config, those of the routes.

Options:
  -u, --url <url>      the broker (default: AMQP_URL, else amqp://localhost)
  -c, --config <file>  use a gateway config's routes, url, tls and passwordFile
      --json           print one JSON object a line

Examples:
  stashbridge status
  stashbridge status users.get orders.place --json`,
  options: { ...BROKER_OPTIONS, json: { type: 'boolean' } },
  maxPositionals: Infinity,
  async run(flags, names) {
    if (!names.every(isName)) throw new UsageError(`expected queues, such as users.get: ${nameRule.expected}`);
    const broker = await brokerOf(flags);
    const [bridge, link] = [connect(broker), createLink(broker, 'status')];
    try {
      const asking = bridge.ready({ timeout: CONNECT_TIMEOUT }).then(() => bridge.discover());
      // The workers cannot be asked while the broker blocks publishers, but the queues can still be counted.
      const workers = await asking.catch((error) => {
        if ((names.length === 0 && !flags.config) || !Bridge.coreOf('status', bridge).link.connection) throw error;
        console.error('stashbridge: %s', printable(messageOf(error)));
        return [];
      });
      await link.start();
      const loads = workers.flatMap(loadsOf);
      const found = async (): Promise<string[]> =>
        [...loads.map(({ queue }) => queue), ...(await routeQueues(flags.config, link))].sort();
      const rows: Row[] = [];
      for (const queue of new Set(names.length > 0 ? names : await found())) {
        rows.push(
          await rowOf(
            link,
            queue,
            loads.filter((load) => load.queue === queue),
          ),
        );
      }
      if (flags.json) for (const row of rows) console.log('%s', printableJson(row));
      else if (rows.length > 0) console.log('%s', formatTable([HEADINGS, ...rows.map(cellsOf)]));
      else console.log('No worker answered. Name the queues, or give --config.');
    } finally {
      await Promise.all([bridge.close(), link.close(Promise.resolve())]);
    }
  },
};

/** The queues of a config's routes. For an exchange target, this is the worker's default queue name, if it exists. */
async function routeQueues(config: string | undefined, link: Link): Promise<string[]> {
  if (!config) return [];
  const { loadConfig } = await import('../gateway/config/load.js');
  const queues: string[] = [];
  for (const route of loadConfig(config, process.env).routes.map(({ target }) => toRoute(target))) {
    const queue = defaultQueueOf(route);
    if (!route.exchange || (isName(queue) && (await countOf(link, queue)) !== 'missing')) queues.push(queue);
    else
      console.error(
        'stashbridge: %s',
        printable(`the queue behind ${JSON.stringify(route.label)} is shown only while a worker names it`),
      );
  }
  return queues;
}

async function rowOf(link: Link, queue: string, loads: QueueLoad[]): Promise<Row> {
  const [found, ...parkedQueues] = await Promise.all([
    countOf(link, queue),
    countOf(link, parkedQueueOf(queue)),
    countOf(link, secondParkedQueueOf(queue)),
  ]);
  const counts = found === 'missing' || found instanceof Error ? undefined : found;
  // Workers in other languages do not report their load, so a sum is unknown if only they consume the queue.
  const sum = (key: 'running' | 'concurrency' | 'overdue'): number | null =>
    loads.length > 0 || counts?.consumers === 0 ? loads.reduce((total, load) => total + (load[key] ?? 0), 0) : null;
  const ages = loads.flatMap(({ running, oldestMs }) => (running > 0 && oldestMs !== undefined ? oldestMs : []));
  const parked = parkedQueues.map((each) =>
    each === 'missing' ? 0 : each instanceof Error ? Number.NaN : each.messages,
  );
  const row = {
    queue,
    waiting: counts?.messages ?? null,
    consumers: counts?.consumers ?? null,
    running: sum('running'),
    concurrency: sum('concurrency'),
    oldestMs: ages.length > 0 ? Math.max(...ages) : null,
    overdue: loads.length > 0 && loads.every((load) => load.overdue === undefined) ? null : sum('overdue'),
    parked: parked.some(Number.isNaN) ? null : parked.reduce((total, each) => total + each),
  };
  const problems = [
    problemOfQueue(found),
    row.overdue && `${row.overdue} overdue, probably hung`,
    row.parked && 'has parked requests',
  ];
  return { ...row, problems: problems.filter((problem) => typeof problem === 'string') };
}

function problemOfQueue(found: Counts | 'missing' | Error): string | undefined {
  if (found === 'missing') return 'no such queue';
  if (found instanceof Error) return isQueueDown(found) ? 'its broker node is down' : found.message;
  if (found.consumers === 0) return 'no workers';
  return found.messages > 0 ? 'backlog' : undefined;
}

function cellsOf(row: Row): (string | number)[] {
  const { queue, waiting, consumers, running, concurrency, oldestMs, parked, problems } = row;
  const oldest = oldestMs !== null ? `${(oldestMs / 1000).toFixed(1)} s` : running === 0 ? '-' : '?';
  return [
    queue,
    waiting ?? '?',
    consumers ?? '?',
    running === null ? '?' : `${running}/${concurrency}`,
    oldest,
    parked ?? '?',
    problems.join('; '),
  ];
}
