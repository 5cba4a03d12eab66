import { pickOptions } from '../base/options.js';
import type { CallOptions } from '../bridge/options.js';
import { decodeBody } from '../wire/body.js';
import { type Content, type Headers, REQUEST } from '../wire/message.js';
import { allowList, pickRequestHeaders, REQUEST_HEADERS } from './allowed-headers.js';
import type { Endpoint } from './endpoint.js';
import { type Built, MessageBuilder } from './input/message.js';
import type { Sources } from './input/sources.js';
import { passedOnRules } from './options.js';
import { asSent, readBody, recoverBody } from './request/body.js';
import { fingerprintsOf } from './request/fingerprint.js';
import { PathParameterCheck } from './request/path-parameters.js';
import { type HttpRequest, pathOf } from './request/request.js';
import { UploadBudget } from './request/upload-budget.js';

/** The body, options and headers of the call that an HTTP request asks for. */
export interface Outgoing {
  /** Cleared once the call is made, so that the body can be garbage-collected while the request awaits its reply. */
  body: unknown;
  options: CallOptions;
  /** Hashes that identify the request. Set only if it has an idempotency key and the route honours keys. */
  fingerprint?: string;
  canonical?: string;
  /** The message headers that stashbridge itself sets. Those passed on from the client are in `options`. */
  headers: Headers;
  /** Where the message's fields came from, if not all from the body. */
  sources?: Sources;
}

/** Returns the function that reads one of the route's HTTP requests and prepares its call. */
export function requestReaderOf(endpoint: Endpoint): (request: HttpRequest) => Promise<Outgoing> {
  const { core, route, hooks, options, timeout } = endpoint;
  const uploads = UploadBudget.of(core);
  const maxBodyBytes = Math.min(options.maxBodyBytes ?? Infinity, core.settings.maxBodyBytes);
  const allowedHeaders = allowList(REQUEST_HEADERS, options.requestHeaders);
  const pathCheck = new PathParameterCheck(core.logger, route.label, options.input);
  const checks = { ...hooks, contract: route.contract, timeout };
  const messages = hooks.message ? undefined : new MessageBuilder(checks, options.input);
  const callOptions: CallOptions = pickOptions<Pick<CallOptions, keyof typeof passedOnRules>>(options, passedOnRules);

  return async function read(request) {
    const { method, url, headers: given, params, query, hasBody } = request;
    request.checkQuery?.(query);
    let received: Content | undefined;
    if (hasBody && !request.bodyWasRead) received = await readBody(request, maxBodyBytes, uploads);
    // A route with a `message` hook uses the middleware's parsed body directly, so the body need not be encoded again.
    else if (hasBody && !hooks.message) received = recoverBody(request);
    const content = received && request.bodyWasRead ? asSent(received, request) : received;
    const keyed = options.idempotency && given['idempotency-key'] !== undefined;
    const fingerprints = keyed ? fingerprintsOf(request, received, content) : undefined;
    if (hooks.message && content) request.parsedBody = decodeBody(content, maxBodyBytes);

    const headers = pickRequestHeaders(given, allowedHeaders);
    const subject = endpoint.subjectOf(request);
    const message = hooks.message ? await hooks.message(request) : content;
    if (hasBody && pathCheck.applies(method, params)) {
      await pathCheck.check(method, params, content ?? request.parsedBody, message);
    }
    const built: Built | Promise<Built> = messages?.build({ request, query, params, content }) ?? { body: message };
    const { body, sources, waited, text } = built instanceof Promise ? await built : built;

    const claims = hooks.claims?.(request);
    const ip = hooks.ip?.(request);
    const own: Headers = {};
    own[REQUEST.http] = JSON.stringify({ method, path: pathOf(url), params, query, subject, claims, ip });
    if (text) own[REQUEST.text] = text;
    let call = headers || subject ? { headers, subject, ...callOptions } : callOptions;
    if (waited) call = { ...call, timeout: Math.max(timeout - waited, 1) };
    const outgoing: Outgoing = { body, options: call, headers: own, sources };
    return fingerprints ? Object.assign(outgoing, fingerprints(body, claims)) : outgoing;
  };
}
