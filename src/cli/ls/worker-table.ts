import type { DiscoveredHandler, DiscoveredWorker } from '../../wire/discovery.js';
import { toRoute } from '../../wire/route.js';
import { formatTable } from '../terminal.js';

const HEADINGS = ['WORKER', 'HOST', 'PID', 'VERSION', 'TARGET', 'CONCURRENCY', 'RUNNING', 'FINISHED', 'SCHEMAS'];

/** One row for each handler of each worker. A worker without handlers has a row too. */
export function toTable(workers: DiscoveredWorker[]): string {
  const body = workers.flatMap(({ name, host, pid, version, handlers }) =>
    (handlers.length > 0 ? handlers.map(cellsOf) : [['-']]).map((cells) => [name, host, pid, version, ...cells]),
  );
  return formatTable([HEADINGS, ...body]);
}

function cellsOf({ target, concurrency, running, finished, request, reply }: DiscoveredHandler): (string | number)[] {
  const schemas = [request && 'request', reply && 'reply'].filter(Boolean).join(', ');
  return [toRoute(target).label, concurrency, running, finished, schemas || '-'];
}
