import type { DiscoveredHandler, DiscoveredWorker } from '../../wire/discovery.js';
import { toRoute } from '../../wire/route.js';
import { printable } from '../terminal.js';

const HEADINGS = ['WORKER', 'HOST', 'PID', 'VERSION', 'TARGET', 'CONCURRENCY', 'RUNNING', 'FINISHED', 'SCHEMAS'];
/** A longer cell is printed whole, but does not widen the other rows. */
const MAX_WIDTH = 60;

/** One row for each handler of each worker. A worker without handlers has a row too. */
export function toTable(workers: DiscoveredWorker[]): string {
  const body = workers.flatMap(({ name, host, pid, version, handlers }) =>
    (handlers.length > 0 ? handlers.map(cellsOf) : [['-']]).map((cells) => [name, host, pid, version, ...cells]),
  );
  const rows = [HEADINGS, ...body].map((row) => row.map((cell) => printable(String(cell))));
  const widthOf = (column: number): number => rows.reduce((most, row) => Math.max(most, row[column]?.length ?? 0), 0);
  const widths = HEADINGS.map((_, column) => Math.min(widthOf(column), MAX_WIDTH));
  const toLine = (row: string[]): string => row.map((cell, column) => cell.padEnd(widths[column] ?? 0)).join('  ');
  return rows.map((row) => toLine(row).trimEnd()).join('\n');
}

function cellsOf({ target, concurrency, running, finished, request, reply }: DiscoveredHandler): (string | number)[] {
  const schemas = [request && 'request', reply && 'reply'].filter(Boolean).join(', ');
  return [toRoute(target).label, concurrency, running, finished, schemas || '-'];
}
