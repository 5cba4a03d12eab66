import type { ServerResponse } from 'node:http';
import { type ArgumentsHost, Catch, type ExceptionFilter } from '@nestjs/common';
import { type Observable, throwError } from 'rxjs';
import vary from 'vary';
import type { Logger } from '../../base/log.js';
import { checkOptions } from '../../base/options.js';
import { allowList, headerNames, RESPONSE_HEADERS } from '../../http/allowed-headers.js';
import { errorResponse, isClientFacing } from '../../http/response/problem.js';
import { ReplyHeaders } from '../../http/response/reply-headers.js';
import { type HeaderValue, HttpResponse } from '../../http/response/response.js';
import { BridgeError, type ReplyError } from '../../wire/errors.js';
import { JobContext } from '../../worker/context.js';
import { nestLogger } from './connections.js';

/** The part of Fastify's reply that the filter uses. */
interface FastifyReply {
  raw: ServerResponse;
  getHeader(name: string): unknown;
  header(name: string, value: HeaderValue): unknown;
  status(status: number): { send(body: Buffer): unknown };
}

/** Answers with problem+json when a BridgeError leaves a controller. */
export class ProblemFilter implements ExceptionFilter<BridgeError> {
  readonly #allowed: Set<string>;

  constructor(
    responseHeaders: string[] | undefined,
    private readonly logger: Logger,
  ) {
    this.#allowed = allowList(RESPONSE_HEADERS, responseHeaders);
  }

  catch(error: BridgeError, host: ArgumentsHost): Observable<never> | undefined {
    if (host.getType() === 'http') this.respond(error, host.switchToHttp().getResponse());
    // Elsewhere, as in GraphQL or a handler, the error stands if the filter returns nothing. A microservice would not.
    if (host.getType() !== 'rpc' || host.getArgByIndex(1) instanceof JobContext) return undefined;
    this.logger.error({ err: error }, error.message);
    return throwError(() => ({ status: 'error', message: 'Internal server error' }));
  }

  /** Express gives Node's response, and so does Fastify in a middleware. */
  respond(error: BridgeError | ReplyError, reply: ServerResponse | FastifyReply): void {
    const raw = 'raw' in reply ? reply.raw : reply;
    if (raw.headersSent) {
      this.logger.error({ err: error }, 'A call failed after its HTTP response had begun');
      // Ending the response would pass a part of the body off as the whole.
      if (!raw.writableEnded) raw.destroy();
      return;
    }
    const response = new HttpResponse();
    new ReplyHeaders(this.#allowed, this.logger, error instanceof BridgeError ? error.target : '').copy(
      error.headers,
      response,
    );
    errorResponse(error, response);
    if (response.vary.length > 0) {
      response.setHeader('vary', vary.append(String(reply.getHeader('vary') ?? ''), [...response.vary]));
    }
    const body = Buffer.from(response.body as string);
    response.setHeader('content-length', String(body.length));
    if ('raw' in reply) {
      // Going through the reply keeps Fastify's hooks running.
      for (const [name, value] of response.headers) reply.header(name, value);
      reply.status(response.status).send(body);
    } else {
      for (const [name, value] of response.headers) reply.setHeader(name, value);
      reply.writeHead(response.status).end(body);
    }
  }
}

Catch(BridgeError)(ProblemFilter);

/**
 * For an exception filter: answers an HTTP request's BridgeError or ReplyError as `rpc()` would, and says whether it did.
 *
 * @example
 * if (!problem(error, host)) super.catch(error, host);
 */
export function problem(error: unknown, host: ArgumentsHost, options: { responseHeaders?: string[] } = {}): boolean {
  checkOptions('problem', options, { responseHeaders: headerNames });
  if (host.getType() !== 'http' || !isClientFacing(error)) return false;
  new ProblemFilter(options.responseHeaders, nestLogger()).respond(error, host.switchToHttp().getResponse());
  return true;
}
