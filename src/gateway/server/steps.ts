import { send } from '../../adapters/node.js';
import { messageOf } from '../../base/log.js';
import { problemResponse } from '../../http/response/problem.js';
import type { HttpResponse, MaybeResponse } from '../../http/response/response.js';
import type { GatewayRequest } from './request.js';

/**
 * One stage of the gateway's request handling, like a middleware. It returns a response, or `undefined` to let the next
 * step run. To add a header to the response of whichever step answers, set it on `request.res`.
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
