import { type ServerResponse, STATUS_CODES } from 'node:http';
import { BYTES_TYPE, JSON_TYPE, TEXT_TYPE } from '../../wire/body.js';
import { type BridgeError, type ErrorCode, ReplyError } from '../../wire/errors.js';
import type { Content } from '../../wire/message.js';
import type { ReplyHeaders } from '../allowed-headers.js';

/** An RFC 9457 problem, less the members that follow from its status. */
export interface Problem {
  status: number;
  code: string;
  detail: string;
  [member: string]: unknown;
}

/** HTTP allows these statuses no content. */
const BODILESS = [204, 205, 304];

/** An error's own message can name queues and hosts, which are not the client's business. */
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

/** JSON has no bytes, and would spell a Buffer as a list of numbers in a form that only Node knows. */
export const bytesAsBase64 = (value: unknown): unknown =>
  Buffer.isBuffer(value) ? { base64: value.toString('base64') } : value;

export function problemOf(error: BridgeError): Problem {
  const { status, code, remote, delivered, issues } = error;
  if (remote) return { status, code: remote.code, detail: remote.message, data: bytesAsBase64(remote.data) };
  if (status >= 500) return { status, code, detail: DETAILS[code] ?? '', delivered };
  const reason = error.message.replace(`Call to ${JSON.stringify(error.target)} failed: `, '');
  return { status, code, detail: `The request was refused: ${reason}`, errors: issues };
}

/** Whether the client has left, or something else in the app, such as a timeout middleware, has answered it. */
export const isOver = (res: ServerResponse): boolean => res.headersSent || res.destroyed;

/** Like every function here that writes, this leaves alone a response that something else has begun. */
export function setHeaders(res: ServerResponse, headers: Record<string, string | number>): void {
  if (!res.headersSent) for (const [name, value] of Object.entries(headers)) res.setHeader(name, value);
}

export function sendError(res: ServerResponse, error: BridgeError | ReplyError): void {
  if (error instanceof ReplyError) {
    sendProblem(res, { status: error.status, code: error.code, detail: error.message, data: error.data });
    return;
  }
  if (error.retryAfter !== undefined) setHeaders(res, { 'retry-after': Math.ceil(error.retryAfter / 1000) });
  sendProblem(res, problemOf(error));
}

export function sendProblem(res: ServerResponse, problem: Problem): void {
  sendJson(res, problem.status, withTitle(problem), 'application/problem+json');
}

export function withTitle(problem: Problem): Problem {
  return { type: 'about:blank', title: STATUS_CODES[problem.status] ?? 'Error', ...problem };
}

export function sendJson(res: ServerResponse, status: number, value: unknown, contentType = JSON_TYPE): void {
  if (res.headersSent) return;
  res.statusCode = status;
  res.setHeader('content-type', contentType).end(JSON.stringify(value));
}

/** A reply's bytes as they came; an empty success is 204. */
export function sendContent(
  res: ServerResponse,
  status: number,
  { body, contentType = BYTES_TYPE }: Content,
  headers: ReplyHeaders,
): void {
  if (res.headersSent) return;
  res.statusCode = status === 200 && body.length === 0 ? 204 : status;
  if (BODILESS.includes(status)) {
    res.end();
    return;
  }
  if (body.length > 0) {
    // Our text is UTF-8, which a browser does not assume.
    if (contentType === JSON_TYPE) res.setHeader('content-type', JSON_TYPE);
    else headers.set(res, 'content-type', contentType === TEXT_TYPE ? 'text/plain; charset=utf-8' : contentType);
  }
  res.end(body);
}
