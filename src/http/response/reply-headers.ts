import { validateHeaderName, validateHeaderValue } from 'node:http';
import vary from 'vary';
import type { Logger } from '../../base/log.js';
import { BridgeError, listPaths, type ReplyError } from '../../wire/errors.js';
import type { Headers } from '../../wire/message.js';
import { encodeHeaderValue } from './header-values.js';
import { errorResponse } from './problem.js';
import { type HeaderValue, HttpResponse } from './response.js';

/** Puts a worker's headers on one route's responses. */
export class ReplyHeaders {
  constructor(
    private readonly allowed: Set<string>,
    private readonly logger: Logger,
    private readonly target: string,
  ) {}

  copy(headers: Headers | undefined, response: HttpResponse): void {
    for (const name in headers) if (this.allowed.has(name.toLowerCase())) this.set(response, name, headers[name]);
  }

  /** Completes `response` with problem+json, and with those of the error's headers that the route allows. */
  problem(error: BridgeError | ReplyError, response = new HttpResponse()): HttpResponse {
    this.logBrokenContract(error);
    this.copy(error.headers, response);
    return errorResponse(error, response);
  }

  /** Logs the fields in which a reply breaks its contract, because the 502 that the client gets does not name them. */
  logBrokenContract(error: unknown): void {
    if (!(error instanceof BridgeError) || error.code !== 'BAD_REPLY' || !error.issues) return;
    const { target } = this;
    const message = `A reply from ${JSON.stringify(target)} breaks its contract at ${listPaths(error.issues)}`;
    this.logger.error({ target, correlationId: error.correlationId }, message);
  }

  /** Returns the headers that `copy` would set, for a framework's error handler. `Vary` extends `currentVary`. */
  pick(headers: Headers, currentVary: string): Record<string, HeaderValue> {
    const response = new HttpResponse();
    this.copy(headers, response);
    const picked = Object.fromEntries(response.headers.map(([name, value]) => [name.toLowerCase(), value]));
    return response.vary.length > 0 ? { vary: vary.append(currentVary, [...response.vary]), ...picked } : picked;
  }

  /** A value that HTTP cannot carry, such as one with a line break, is left out rather than failing the response. */
  set(response: HttpResponse, name: string, value: unknown): void {
    const header = name.toLowerCase();
    try {
      const given = [value].flat().filter((item) => item !== undefined && item !== null);
      const values = given.map((item) => encodeHeaderValue(header, item));
      if (header === 'vary') {
        const names = values.join().match(/[^\s,]+/g) ?? [];
        for (const each of names) validateHeaderName(each);
        response.addVary(names);
      } else if (values.length > 0) {
        validateHeaderName(name);
        for (const each of values) validateHeaderValue(name, each);
        response.setHeader(name, values.length === 1 ? (values[0] as string) : values);
      }
    } catch {
      // The error is not logged, because it can quote the value.
      this.logger.warn(
        { target: this.target, header },
        `The ${header} header of a reply from ${JSON.stringify(this.target)} was left out: HTTP cannot carry its value`,
      );
    }
  }
}
