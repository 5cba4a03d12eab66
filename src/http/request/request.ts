/** Header names are in lower case. */
export type RequestHeaders = Record<string, string | string[] | undefined> & {
  accept?: string;
  'content-encoding'?: string;
  'content-type'?: string;
};

/** A file that upload middleware has taken out of a form. The property names are multer's. */
export type ParsedFile = { fieldname?: unknown; filename?: unknown; path?: unknown; location?: unknown };

/** A wildcard is a list of segments in Express 5. An optional parameter can be `undefined` in Express 4. */
export type Params = Record<string, unknown>;

/** Receives a request's body chunk by chunk. `end` or `abort` is called last. */
export interface BodySink {
  write(chunk: Buffer): void;
  end(): void;
  /** The client has left before the body was complete. */
  abort(): void;
}

/** The framework-neutral request that `http/` works with. Each adapter builds it from its framework's request. */
export interface HttpRequest {
  readonly method: string;
  /** The path and the query as the client sent them, including the prefix of any router that the route is in. */
  readonly url: string;
  readonly headers: RequestHeaders;
  readonly params: Params;
  readonly query: object;
  /** Whether the connection comes from a proxy that the app trusts. */
  readonly viaTrustedProxy?: boolean;
  /** Throws a Failure if the framework's parser has dropped a part of the query. */
  checkQuery?(query: object): void;
  /** Sets `Vary` immediately, for a framework in which other middleware may answer before the route does. */
  addVary?(names: string[]): void;

  readonly hasBody: boolean;
  /** Whether a parser has read the body into `parsedBody`, so that `readBody` cannot be used. */
  readonly bodyWasRead: boolean;
  parsedBody: unknown;
  /** The bytes that the parser read, if they were kept. */
  readonly rawBody?: unknown;
  /** The files that a parser has taken out of a multipart body and keeps apart from `parsedBody`. */
  readonly files?: ParsedFile[];
  /** Passes the body's bytes to `sink` as they come. */
  readBody(sink: BodySink): void;
  /** Pauses the upload. Chunks already in flight may still arrive, and this is called again for each of them. */
  pauseBody(): void;
  resumeBody(): void;

  readonly clientLeft: boolean;
  /** Whether something else in the app, such as a timeout middleware, has begun the response. */
  readonly answered: boolean;
  /** Calls `listener` when the client leaves. It may also be called once the response is complete. */
  onClose(listener: () => void): void;
  /**
   * Calls `listener` when the server starts to shut down, or at once if it already has. Only the gateway implements
   * this. `isGraceSet` says whether the operator has set `shutdown.grace`.
   */
  onShutdown?(listener: (isGraceSet: boolean) => void): void;
  /** Cuts off a response that has begun, and drops whatever the client has not read of it. */
  disconnect(): void;
}

/** Whether it is too late to give this request a response. */
export const isOver = (request: HttpRequest): boolean => request.answered || request.clientLeft;

export function pathOf(url: string): string {
  const mark = url.indexOf('?');
  return mark === -1 ? url : url.slice(0, mark);
}

/** The prefix that the nearest trusted proxy stripped from the URL, or '' if it could redirect to another host. */
export function forwardedPrefixOf(request: HttpRequest): string {
  const header = request.headers['x-forwarded-prefix'];
  if (header === undefined || !request.viaTrustedProxy) return '';
  const last = String(header).split(',').at(-1)?.trim() ?? '';
  if (/\/(\.|%2e){2}(\/|$)/i.test(last)) return '';
  return /^((?:\/[\w.~%!$&'()*+;=:@-]+)+)\/?$/.exec(last)?.[1] ?? '';
}
