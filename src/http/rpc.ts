import { aborted } from '../bridge/failures.js';
import { OneReply } from '../bridge/replies/one-reply.js';
import type { Endpoint } from './endpoint.js';
import { answerWithEvents } from './event-stream.js';
import type { Sources } from './input/sources.js';
import { longRouteOf } from './long/results.js';
import { answerOnceConfirmed } from './one-way.js';
import { requestReaderOf } from './outgoing.js';
import type { HttpRequest } from './request/request.js';
import { HttpResponse, type MaybeResponse } from './response/response.js';

/**
 * Returns the function that serves an HTTP route. It reads the request, makes the call, and turns the reply or the
 * error into a response.
 */
export function serveEndpoint(endpoint: Endpoint): (request: HttpRequest) => Promise<MaybeResponse> {
  const { core, target } = endpoint;
  const read = requestReaderOf(endpoint);
  const longRoute = longRouteOf(endpoint);

  return async function serve(request) {
    const response = new HttpResponse();
    if (request.addVary) request.addVary(endpoint.vary);
    else response.addVary(endpoint.vary);
    let sources: Sources | undefined;
    try {
      const outgoing = await read(request);
      sources = outgoing.sources;
      if (request.clientLeft) return undefined;
      if (endpoint.options.oneWay) return await answerOnceConfirmed(endpoint, outgoing, request, response);
      // A long call stores its outcome for the client to fetch later. `false` means that this is an ordinary call.
      const longResponse = longRoute ? await longRoute.serve(outgoing, request, response) : false;
      if (longResponse !== false) return longResponse;
      if (endpoint.streams(request)) return await answerWithEvents(endpoint, outgoing, request, response);
      const oneReply = new OneReply(core, endpoint);
      oneReply.headers = outgoing.headers;
      // `send` hands the call to the dispatcher, and its promise settles when the call does.
      const answer = oneReply.send(target, outgoing.body, outgoing.options);
      outgoing.body = undefined;
      request.onClose(() => oneReply.call?.ended === false && oneReply.call.settle(aborted('the client left')));
      return endpoint.answer(await answer, request, response);
    } catch (error) {
      return endpoint.fail(sources ? sources.reword(error) : error, request, response);
    }
  };
}
