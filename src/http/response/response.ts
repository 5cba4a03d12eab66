import { JSON_TYPE } from '../../wire/body.js';

export type HeaderValue = string | string[];

/** `undefined` when there is nothing to send: the client has left, or the app has answered in its own way. */
export type MaybeResponse = HttpResponse | undefined;

const NO_NAMES: readonly string[] = [];

/** The framework-neutral response that `http/` produces. An adapter sends it through its framework. */
export class HttpResponse {
  /** The adapter sets these in order. Each replaces any earlier header of the same name, including the app's. */
  readonly headers: [name: string, value: HeaderValue][] = [];
  /** Names to add to whatever the app has put in `Vary`. */
  vary = NO_NAMES;
  /** The adapter honours backpressure when it reads an iterable, and calls the iterable's `return` to stop early. */
  body: Buffer | string | AsyncIterableIterator<string | Buffer> | undefined;
  /** A large `body` in chunks. Sending these instead lets `ReaderBudget` see that the client is still reading. */
  pieces: AsyncIterableIterator<Buffer> | undefined;
  /** Whether the app has already sent this response's status and headers, so that only the body remains. */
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
