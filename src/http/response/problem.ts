import { STATUS_CODES } from 'node:http';
import { BridgeError, type ErrorCode, ReplyError } from '../../wire/errors.js';
import { HttpResponse } from './response.js';

/** An RFC 9457 problem without `type` and `title`, which `withTitle` adds. */
export interface Problem {
  status: number;
  code: string;
  detail: string;
  [member: string]: unknown;
}

/** Fixed texts for clients, because an error's own message can reveal the names of queues and hosts. */
const DETAILS: Partial<Record<ErrorCode, string>> = {
  TIMEOUT: 'The service did not answer in time.',
  NO_ROUTE: 'The service cannot be reached: nothing is routed to it.',
  NO_WORKERS: 'The service has no workers.',
  CIRCUIT_OPEN: 'The service has been failing and is not being called for now.',
  OVERLOADED: 'The service has too much work.',
  UNAVAILABLE: 'The service cannot be reached.',
  CLOSED: 'The server is shutting down.',
  BAD_REPLY: 'The service gave an answer that cannot be used.',
};

/** Whether an error has a status, and a description that a client may see. Any other error is a bug. */
export const isClientFacing = (error: unknown): error is BridgeError | ReplyError =>
  error instanceof BridgeError || error instanceof ReplyError;

/** JSON has no binary type, and `JSON.stringify` would write a Buffer as a Node-specific array of numbers. */
export const bytesAsBase64 = (value: unknown): unknown =>
  Buffer.isBuffer(value) ? { base64: value.toString('base64') } : value;

export function problemOf(error: BridgeError): Problem {
  const { status, code, remote, delivered, issues } = error;
  if (remote) return { status, code: remote.code, detail: remote.message, data: bytesAsBase64(remote.data) };
  if (status >= 500) return { status, code, detail: DETAILS[code] ?? '', delivered };
  const reason = error.message.replace(`Call to ${JSON.stringify(error.target)} failed: `, '');
  return { status, code, detail: `The request was refused: ${reason}`, errors: issues };
}

export function withTitle(problem: Problem): Problem {
  return { type: 'about:blank', title: STATUS_CODES[problem.status] ?? 'Error', ...problem };
}

export function problemResponse(problem: Problem, response = new HttpResponse()): HttpResponse {
  return response.json(problem.status, withTitle(problem), 'application/problem+json');
}

export function errorResponse(error: BridgeError | ReplyError, response = new HttpResponse()): HttpResponse {
  if (error instanceof ReplyError)
    return problemResponse(
      { status: error.status, code: error.code, detail: error.message, data: error.data },
      response,
    );
  if (error.retryAfter !== undefined) response.setHeader('retry-after', String(Math.ceil(error.retryAfter / 1000)));
  return problemResponse(problemOf(error), response);
}
