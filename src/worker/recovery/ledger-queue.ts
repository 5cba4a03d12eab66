import { nextId } from '../../base/ids.js';
import { isRecord } from '../../base/options.js';
import type { Channel, Delivery } from '../../transport/transport.js';
import { EMPTY } from '../../wire/body.js';
import { CONTROL_EXCHANGE, decodeControl, encodeControl } from '../../wire/control.js';
import { ledgerQueueOf, OWN_QUEUE_ARGUMENTS } from '../../wire/parking.js';

// The ledger records the runs of redelivered requests. On the broker it is a queue of changes to those runs, and each
// worker that reads the queue compacts the changes into one summary message.

/** One run of a request. A later ledger entry with the same id replaces the earlier entry. */
export interface Run {
  id: string;
  /** The request's key, from `keyOf`. */
  key: string;
  /** The liveness id of the worker that ran the request. */
  by: string;
  host?: string;
  /** For a `crashed` run, the error or exit code that ended its process. */
  error?: string;
  /**
   * `stalled`: the handler is still running, but its worker has lost the delivery. `crashed`: the run ended its
   * process. `answered`: the run is complete except for its ack. `ended`: the run is to be removed from the ledger.
   */
  state: 'running' | 'stalled' | 'crashed' | 'answered' | 'ended';
  /** No other request that is suspected of crashing workers ran in this process during this run. */
  alone?: boolean;
  /** When the run is forgotten, in Unix ms. Nothing else removes the runs of a request that expires in its queue. */
  until: number;
}

export const isUnderWay = ({ state }: Run): boolean => state === 'running' || state === 'stalled';

export const KEEP_FOR = 24 * 3600 * 1000;
const MAX_RUNS = 20_000;
/** The single active consumer lets only one reader at a time replace the queue's messages. */
const ARGUMENTS = { ...OWN_QUEUE_ARGUMENTS, 'x-expires': KEEP_FOR, 'x-single-active-consumer': true };

const isRun = (run: unknown): run is Run =>
  isRecord(run) && [run.id, run.key, run.by, run.state].every((value) => typeof value === 'string');

/** Returns the well-formed runs in a list that came from the broker. */
export const runsIn = (list: unknown): Run[] => (Array.isArray(list) ? list.filter(isRun) : []);

/** Appends changes to the ledger. The exchange also routes them to every worker that follows the ledger. */
export function append(channel: Channel, queue: string, by: string, runs: Run[]): void {
  channel.publish(CONTROL_EXCHANGE, ledgerQueueOf(queue), encodeControl({ ledger: { queue, by, runs } }));
}

/** Declares the ledger and tests an append, because a refused append would later close the requests' channel. */
export async function declare(channel: Channel, queue: string): Promise<void> {
  const name = ledgerQueueOf(queue);
  await channel.declareQueue(name, { arguments: ARGUMENTS });
  await channel.bind(name, CONTROL_EXCHANGE, name);
  append(channel, queue, '', []);
  await channel.sync();
}

/** Resolves to all the ledger's runs, and removes those whose ids are in `take`. Only one reader can take each run. */
export async function read(channel: Channel, queue: string, take: string[]): Promise<Run[]> {
  const name = ledgerQueueOf(queue);
  const marker = nextId();
  const records: (Record<string, unknown> | undefined)[] = [];
  const last = await new Promise<Delivery>((resolve, reject) => {
    const receive = (delivery: Delivery): void => {
      // The first delivery shows that this is the active consumer. The marker queues behind everything written so far.
      if (records.length === 0) channel.publish('', name, { body: EMPTY, correlationId: marker });
      if (delivery.correlationId === marker) resolve(delivery);
      else records.push(decodeControl(delivery).ledger);
    };
    // This message makes sure that there is a first delivery, even if the ledger is empty.
    channel.publish('', name, { body: EMPTY });
    channel.consume(name, {}, receive).catch(reject);
  });
  const all = addUp(records, Date.now());
  const summary = all.filter(({ id }) => !take.includes(id));
  const taken = all.filter(({ id }) => take.includes(id)).map((run): Run => ({ ...run, state: 'ended' }));
  channel.publish('', name, encodeControl({ ledger: { summary } }));
  if (taken.length > 0) append(channel, queue, '', taken);
  channel.ack(last.tag, true);
  await channel.sync();
  return all;
}

/**
 * Applies every change, in order, to the latest summary. Changes that precede the summary in the queue are applied too,
 * because a change that was written while the summary was being made is not part of that summary.
 */
export function addUp(records: (Record<string, unknown> | undefined)[], now: number): Run[] {
  const summary = runsIn(records.findLast((record) => record?.summary)?.summary);
  const changes = records.flatMap((record) => runsIn(record?.runs));
  const latest = new Map([...summary, ...changes].map((run) => [run.id, run]));
  return [...latest.values()].filter(({ state, until }) => state !== 'ended' && until > now).slice(-MAX_RUNS);
}
