import { JSON_TYPE } from '../../wire/body.js';

export type HeaderValue = string | string[];

/** `undefined` when there is nothing to send: the client has left, or the app has answered in its own way. */
export type MaybeResponse = HttpResponse | undefined;

const NO_NAMES: readonly string[] = [];

/** A response as `http/` gives it. An adapter sends it through its framework. */
export class HttpResponse {
  /** To be set in this order. Each replaces an earlier header of its name, whoever set that one. */
  readonly headers: [name: string, value: HeaderValue][] = [];
  /** Names to add to whatever the app has put in `Vary`. */
  vary = NO_NAMES;
  /** The adapter asks an iterable for more only when the client can take it, and calls `return` if it stops early. */
  body: Buffer | string | AsyncIterableIterator<string | Buffer> | undefined;
  /** A large `body` in parts. An adapter that sends these lets the budget see that the client is still reading. */
  pieces: AsyncIterableIterator<Buffer> | undefined;
  /** The app has sent the status and the headers of this response itself, and only the body is still to go. */
  headersSent = false;

  constructor(public status = 200) {}

  setHeader(name: string, value: HeaderValue): this {
    this.headers.push([name, value]);
    return this;
  }

  addVary(names: readonly string[]): this {
    this.vary = this.vary.length === 0 ? names : [...this.vary, ...names];
    return this;
  }

  json(status: number, value: unknown, contentType = JSON_TYPE): this {
    this.status = status;
    this.body = JSON.stringify(value);
    return this.setHeader('content-type', contentType);
  }
}
