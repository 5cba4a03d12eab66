// What really happened in a run, as the checks need to know it.

/** The faults after which a process may have no working connection. */
const LINK_FAULTS = ['cut', 'silence', 'stall', 'restart'];
/** A lost link has been noticed and replaced this many milliseconds after its fault is over. */
export const RECOVERY_TIME = 3000;

export const requestsOf = (world) => [...world.requests.values()];
export const deadlineOf = ({ startedAt, timeout }) => startedAt + timeout;
/** How far a worker's idea of a deadline may be from the true one. It takes clocks that are 50 ms apart for equal. */
export const clockSlack = ({ latency }) => 50 + 6 * latency;

/** The faults that touched this process or the broker between two times. Without a process, those of any process. */
export function faultsOn(world, host, from, to, kinds) {
  const touches = (fault) => !host || !fault.host || fault.host === host;
  const overlaps = (fault) => fault.from <= to && fault.to + RECOVERY_TIME >= from;
  return world.faults.filter((fault) => touches(fault) && overlaps(fault) && (kinds?.includes(fault.kind) ?? true));
}

export const hadLinkFault = (world, host, from, to) => faultsOn(world, host, from, to, LINK_FAULTS).length > 0;

/** A narrow account may not keep a ledger, and one that does not answer is of no use. */
export const lacksLedger = ({ plan, world }, time) =>
  plan.worker.narrow || world.faults.some(({ kind, from }) => kind === 'unanswered' && from <= time);

/** The correlation ids in a message, which may be a pack. */
export function correlationIdsIn({ body, correlationId }) {
  if (body.toString('latin1', 0, 4) !== 'SBP1') return [correlationId];
  return JSON.parse(body.subarray(8, 8 + body.readUInt32BE(4))).filter((_value, index) => index % 6 === 0);
}
