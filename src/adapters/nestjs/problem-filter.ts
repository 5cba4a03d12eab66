import type { ServerResponse } from 'node:http';
import { type ArgumentsHost, Catch, type ExceptionFilter } from '@nestjs/common';
import type { FastifyReply } from 'fastify';
import { type Observable, throwError } from 'rxjs';
import type { Logger } from '../../base/log.js';
import { checkOptions } from '../../base/options.js';
import { allowList, headerNames, RESPONSE_HEADERS } from '../../http/allowed-headers.js';
import { isClientFacing } from '../../http/response/problem.js';
import { ReplyHeaders } from '../../http/response/reply-headers.js';
import { dropContentHeaders } from '../../http/response/thrown.js';
import { BridgeError, type ReplyError } from '../../wire/errors.js';
import { JobContext } from '../../worker/context.js';
import { send as sendToFastify } from '../fastify-response.js';
import { send } from '../node.js';
import { nestLogger } from './connections.js';

/** Answers with problem+json when a BridgeError leaves a controller. */
export class ProblemFilter implements ExceptionFilter<BridgeError> {
  constructor(
    private readonly responseHeaders: string[] | undefined,
    private readonly logger: Logger,
  ) {}

  catch(error: BridgeError, host: ArgumentsHost): Observable<never> | undefined {
    if (host.getType() === 'http') respond(error, host, this.logger, this.responseHeaders);
    // In GraphQL or a `@Handle` method, returning nothing lets the error propagate. A Nest microservice does not do
    // that, so it is given an Observable that fails.
    if (host.getType() !== 'rpc' || host.getArgByIndex(1) instanceof JobContext) return undefined;
    this.logger.error({ err: error }, error.message);
    return throwError(() => ({ status: 'error', message: 'Internal server error' }));
  }
}

Catch(BridgeError)(ProblemFilter);

/** The host's response is Node's under Express and in Fastify middleware, and a FastifyReply elsewhere in Fastify. */
function respond(error: BridgeError | ReplyError, host: ArgumentsHost, logger: Logger, allowed?: string[]): void {
  const reply = host.switchToHttp().getResponse<ServerResponse | FastifyReply>();
  const raw = 'raw' in reply ? reply.raw : reply;
  if (raw.headersSent) {
    logger.error({ err: error }, 'A call failed after its HTTP response had begun');
    // Ending the response normally would make the client take a truncated body for a complete one.
    if (!raw.writableEnded) raw.destroy();
    return;
  }
  const target = error instanceof BridgeError ? error.target : '';
  const response = new ReplyHeaders(allowList(RESPONSE_HEADERS, allowed), logger, target).problem(error);
  response.setHeader('content-length', String(Buffer.byteLength(response.body as string)));
  dropContentHeaders(reply);
  if ('raw' in reply) sendToFastify(response, reply);
  else send(response, reply);
}

/**
 * For an exception filter: answers a BridgeError or a ReplyError over HTTP as `rpc()` would. Returns whether it did.
 *
 * @example
 * if (!problem(error, host)) super.catch(error, host);
 */
export function problem(error: unknown, host: ArgumentsHost, options: { responseHeaders?: string[] } = {}): boolean {
  checkOptions('problem', options, { responseHeaders: headerNames });
  if (host.getType() !== 'http' || !isClientFacing(error)) return false;
  respond(error, host, nestLogger(), options.responseHeaders);
  return true;
}
