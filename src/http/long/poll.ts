import { within } from '../../base/time.js';
import type { LongCalls } from '../../results/long-calls.js';
import type { ResultRecord } from '../../results/store.js';
import { BridgeError, Failure, ReplyError } from '../../wire/errors.js';
import { preferencesOf } from '../request/preferences.js';
import { type HttpRequest, isOver } from '../request/request.js';
import { errorResponse, problemResponse } from '../response/problem.js';
import { HttpResponse, type MaybeResponse } from '../response/response.js';
import type { LongRoute } from './long-route.js';

const MAX_WAIT = 60_000;

/** Answers a `GET` or a `DELETE` on a result's location. Rejects only on a bug before the route is known. */
export async function servePoll(
  longCalls: LongCalls,
  routes: Map<string, LongRoute>,
  id: string,
  request: HttpRequest,
): Promise<MaybeResponse> {
  const response = new HttpResponse();
  let route: LongRoute | undefined;
  try {
    await longCalls.checkStore(MAX_WAIT);
    let record = await longCalls.read(id);
    route = record && routes.get(record.route);
    // Another user's result gets the same 404 as an unknown id.
    if (!record || !route?.isOwner(request, record)) return unknownResult();
    const refusal = route.endpoint.hooks.authorizePoll?.(request);
    if (refusal) return refusal;
    if (request.method === 'DELETE') {
      await cancel(longCalls, route, record);
      return new HttpResponse(204);
    }

    response.addVary([...route.endpoint.vary, 'Prefer']);
    if (isRunning(record)) record = await awaitOutcome(longCalls, record, request);
    if (!record) return unknownResult(response);
    if (isRunning(record)) return route.pending(record, request, response);
    route.count('served');
    return await route.ended(record, false, request, response);
  } catch (error) {
    if (error instanceof Failure) {
      // The store failed. The work may have run all the same.
      return errorResponse(
        new BridgeError(error.code, error.message, { ...error.details, delivered: 'maybe' }),
        response,
      );
    }
    if (!route) throw error;
    return route.endpoint.fail(error, request, response);
  }
}

const isRunning = (record: ResultRecord): boolean => !record.outcome && Date.now() < record.deadline;

export function unknownResult(response?: HttpResponse): HttpResponse {
  return problemResponse(
    { status: 404, code: 'NOT_FOUND', detail: 'There is no such result, or it has expired.' },
    response,
  );
}

async function cancel(longCalls: LongCalls, route: LongRoute, record: ResultRecord): Promise<void> {
  if (isRunning(record) && (await longCalls.cancel(record, route.endpoint.route))) route.count('cancelled');
  else if (record.outcome?.kind !== 'cancelled') {
    throw new ReplyError('The call has ended already.', { status: 409, code: 'ALREADY_ENDED' });
  }
}

/** Waits as long as `Prefer` asks for the call to end, and resolves to the record as it is then. */
async function awaitOutcome(
  longCalls: LongCalls,
  record: ResultRecord,
  request: HttpRequest,
): Promise<ResultRecord | undefined> {
  const { wait = 0 } = preferencesOf(request);
  if (wait === 0 || isOver(request)) return record;
  let stop: (() => void) | undefined;
  let completed: ResultRecord | undefined;
  const changed = new Promise<void>((resolve) => {
    stop = longCalls.watchers.add(record.id, (found, outcome) => {
      completed = outcome ? { ...record, outcome } : found;
      resolve();
    });
    request.onClose(resolve);
    request.onShutdown?.(() => resolve());
  });
  void longCalls.watchers.look(record.id);
  await within(Math.min(wait, MAX_WAIT, record.deadline - Date.now() + 5), changed);
  stop?.();
  await longCalls.checkStore(0);
  return completed ?? longCalls.read(record.id);
}
