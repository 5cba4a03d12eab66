/** Names are in lower case. */
export type RequestHeaders = Record<string, string | string[] | undefined> & {
  accept?: string;
  'content-encoding'?: string;
  'content-type'?: string;
};

/** A file that a middleware has taken out of a form, with multer's names for what is known of it. */
export type ParsedFile = { fieldname?: unknown; filename?: unknown; path?: unknown; location?: unknown };

/** A wildcard is a list of segments in Express 5. An optional parameter can be `undefined` in Express 4. */
export type Params = Record<string, unknown>;

/** Takes a request's body as it comes. `end` or `abort` is called last. */
export interface BodySink {
  write(chunk: Buffer): void;
  end(): void;
  /** The client has left before the body was complete. */
  abort(): void;
}

/** A request as `http/` sees it. An adapter makes one from its framework's. */
export interface HttpRequest {
  readonly method: string;
  /** The path and the query as the client sent them, whichever router has the route. */
  readonly url: string;
  readonly headers: RequestHeaders;
  readonly params: Params;
  readonly query: object;
  /** Whether the connection comes from a proxy that the app trusts. */
  readonly viaTrustedProxy?: boolean;
  /** Throws a Failure if the framework's parser has dropped a part of the query. */
  checkQuery?(query: object): void;
  /** Sets `Vary` at once, for a framework in which something else may answer the request. */
  addVary?(names: string[]): void;

  readonly hasBody: boolean;
  /** Whether a parser has read the body into `parsedBody`, so that `readBody` cannot be used. */
  readonly bodyWasRead: boolean;
  parsedBody: unknown;
  /** The bytes that the parser read, if they were kept. */
  readonly rawBody?: unknown;
  /** Whether a parser has taken files out of a multipart body, and keeps them apart from `parsedBody`. */
  readonly files?: ParsedFile[];
  /** Passes the body's bytes to `sink` as they come. */
  readBody(sink: BodySink): void;
  /** Stops taking the body from the client. Chunks that are under way may still come, and it is called again for each. */
  pauseBody(): void;
  resumeBody(): void;

  readonly clientLeft: boolean;
  /** Whether something else in the app, such as a timeout middleware, has begun the response. */
  readonly answered: boolean;
  /** Calls `listener` when the client leaves. It may also be called once the response is complete. */
  onClose(listener: () => void): void;
  /**
   * Calls `listener` when the server starts to shut down, or at once if it has. Only the gateway knows that. `isGraceSet`
   * says whether the operator has chosen how long requests may take then.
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

/** The path that the nearest proxy has taken off the URL. Text that could lead a client to another host is ignored. */
export function forwardedPrefixOf(request: HttpRequest): string {
  const header = request.headers['x-forwarded-prefix'];
  if (header === undefined || !request.viaTrustedProxy) return '';
  const last = String(header).split(',').at(-1)?.trim() ?? '';
  if (/\/(\.|%2e){2}(\/|$)/i.test(last)) return '';
  return /^((?:\/[\w.~%!$&'()*+;=:@-]+)+)\/?$/.exec(last)?.[1] ?? '';
}
