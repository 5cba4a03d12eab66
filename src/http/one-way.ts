import { OneWay } from '../bridge/replies/one-way.js';
import type { Endpoint } from './endpoint.js';
import type { Outgoing } from './outgoing.js';
import type { HttpRequest } from './request/request.js';
import type { HttpResponse, MaybeResponse } from './response/response.js';

/** Completes `response` with a 202 after the publisher confirm. A client's disconnect does not cancel the publish. */
export async function answerOnceConfirmed(
  { core, target }: Endpoint,
  outgoing: Outgoing,
  request: HttpRequest,
  response: HttpResponse,
): Promise<MaybeResponse> {
  const oneWay = new OneWay(core);
  oneWay.headers = outgoing.headers;
  const confirmed = oneWay.send(target, outgoing.body, outgoing.options);
  outgoing.body = undefined;
  await confirmed;
  if (request.answered) return undefined;
  response.status = 202;
  return response;
}
