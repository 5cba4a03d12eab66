import { send } from '../../adapters/node.js';
import { messageOf } from '../../base/log.js';
import { problemResponse } from '../../http/response/problem.js';
import type { HttpResponse, MaybeResponse } from '../../http/response/response.js';
import type { GatewayRequest } from './request.js';

/**
 * One thing that the gateway does with a request. It answers with a response, or lets the next step run by returning
 * `undefined`. A header that belongs on the response whichever step answers is set on `request.res`.
 */
export type Step = (request: GatewayRequest) => MaybeResponse | Promise<MaybeResponse>;

/** Makes one step of several, which run in order until one answers. */
export function inOrder(steps: Step[]): Step {
  return steps.reduceRight((rest, step) => (request) => {
    const result = step(request);
    return result instanceof Promise ? result.then((response) => response ?? rest(request)) : (result ?? rest(request));
  });
}

/** Runs a step and sends its response. Never rejects. */
export async function answer(step: Step, request: GatewayRequest): Promise<void> {
  const { res } = request;
  try {
    const result = step(request);
    const response = result instanceof Promise ? await result : result;
    const streaming = response && send(response, res);
    if (streaming) await streaming;
  } catch (error) {
    request.failure = messageOf(error);
    if (res.headersSent) res.destroy();
    else send(internalError(), res);
  }
}

export const internalError = (response?: HttpResponse): HttpResponse =>
  problemResponse({ status: 500, code: 'INTERNAL', detail: 'The gateway failed; its log has the cause.' }, response);
