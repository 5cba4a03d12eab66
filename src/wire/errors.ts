import { brand } from '../base/copies.js';
import { isRecord } from '../base/options.js';
import type { Headers } from './message.js';

const STATUS_BY_CODE = {
  TIMEOUT: 504,
  NO_ROUTE: 503,
  NO_WORKERS: 503,
  CIRCUIT_OPEN: 503,
  OVERLOADED: 503,
  UNAVAILABLE: 503,
  CLOSED: 503,
  // This status is never sent, because the client has disconnected. nginx logs the same case as 499.
  ABORTED: 499,
  INVALID_REQUEST: 400,
  TOO_LARGE: 413,
  BAD_REPLY: 502,
  REMOTE: 500,
} as const;

export type ErrorCode = keyof typeof STATUS_BY_CODE;

/** Whether a worker got the request. Only after `'no'` is a retry always safe. */
export type Delivered = 'no' | 'maybe' | 'yes';

/** Why a call timed out. */
export type TimeoutReason = 'no_workers' | 'backlog' | 'slow_handler' | 'broker';

/** The failure that a worker reported. */
export interface RemoteFailure {
  status: number;
  code: string;
  message: string;
  data?: unknown;
}

/** One field that breaks a schema. `path` is dotted, and empty for the whole body. */
export interface FieldIssue {
  path: string;
  message: string;
}

export interface ErrorDetails {
  target?: string;
  correlationId?: string;
  delivered?: Delivered;
  cause?: unknown;
  remote?: RemoteFailure;
  reason?: TimeoutReason;
  /** Milliseconds after which another try may succeed. */
  retryAfter?: number;
  issues?: FieldIssue[];
  headers?: Headers;
}

/**
 * The type that `instanceof` narrows to. For BridgeError itself, whose prototype has a `code` of type `any`, it is a
 * union in which checking `code === 'REMOTE'` proves that `remote` is set. A subclass keeps its own type.
 */
type Caught<Instance> = 0 extends 1 & Instance[keyof Instance & 'code']
  ? (BridgeError<'REMOTE'> & { readonly remote: RemoteFailure }) | BridgeError<Exclude<ErrorCode, 'REMOTE'>>
  : Instance;

/** The error with which a call fails. */
export class BridgeError<Code extends ErrorCode = ErrorCode> extends Error {
  declare static [Symbol.hasInstance]: <Instance>(
    this: { prototype: Instance },
    value: unknown,
  ) => value is Caught<Instance>;

  override readonly name = 'BridgeError';
  readonly code: Code;
  /** The HTTP status that stands for this failure. */
  readonly status: number;
  readonly target: string;
  readonly correlationId: string;
  readonly delivered: Delivered;
  declare readonly remote?: RemoteFailure;
  /** With `TIMEOUT`: why no reply came, if that is known. The error's `message` gives the details. */
  declare readonly reason?: TimeoutReason;
  /** With `CIRCUIT_OPEN` and `OVERLOADED`: milliseconds after which another try may succeed. */
  declare readonly retryAfter?: number;
  /** The fields that broke a schema. */
  declare readonly issues?: FieldIssue[];
  /** With `REMOTE`: the headers of the worker's reply. */
  declare readonly headers?: Headers;

  constructor(code: ErrorCode, message: string, details: ErrorDetails = {}) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause });
    this.code = code as Code;
    this.status = details.remote?.status ?? STATUS_BY_CODE[code];
    this.target = details.target ?? '';
    this.correlationId = details.correlationId ?? '';
    this.delivered = details.delivered ?? 'no';
    if (details.remote) this.remote = details.remote;
    if (details.reason) this.reason = details.reason;
    if (details.issues) this.issues = details.issues;
    if (details.headers) this.headers = details.headers;
    if (details.retryAfter !== undefined) this.retryAfter = details.retryAfter;
  }
}

interface ReplyErrorOptions {
  status?: number;
  code?: string;
  data?: unknown;
  /** These reach the caller as `error.headers`, and an HTTP client if its route allows them. */
  headers?: Headers;
  cause?: unknown;
}

const REPLY_ERROR_OPTIONS = ['status', 'code', 'data', 'headers', 'cause'];

/**
 * A failure that a handler means its caller to see. The status defaults to 400.
 *
 * @example
 * throw new ReplyError('No such user', { status: 404, code: 'USER_NOT_FOUND' });
 */
export class ReplyError extends Error {
  override readonly name = 'ReplyError';
  readonly status: number;
  readonly code: string;
  readonly data: unknown;
  declare readonly headers?: Headers;

  constructor(message: string, options: ReplyErrorOptions = {}) {
    super(message, options);
    // A `message` option is tolerated, so that a handler can pass a nested call's `error.remote` as the options.
    const stray = Object.keys(options).find((name) => name !== 'message' && !REPLY_ERROR_OPTIONS.includes(name));
    if (stray) {
      throw new TypeError(`ReplyError: unknown option "${stray}"; the options are ${REPLY_ERROR_OPTIONS.join(', ')}`);
    }
    this.status = options.status ?? 400;
    this.code = options.code ?? 'REMOTE';
    this.data = options.data;
    if (options.headers != null) {
      if (!isRecord(options.headers)) throw new TypeError('ReplyError: option "headers" must be an object');
      this.headers = options.headers;
    }
    if (!Number.isInteger(this.status) || this.status < 400 || this.status > 599) {
      throw new TypeError('ReplyError: option "status" must be a whole number from 400 to 599');
    }
  }
}

/**
 * An internal failure, from code that does not know which call it is working for. `Call.toError` makes it a
 * BridgeError.
 */
export class Failure {
  constructor(
    readonly code: ErrorCode,
    readonly message: string,
    readonly details: FailureDetails = {},
  ) {}
}

brand({ BridgeError, ReplyError, Failure });

export function breaksSchema(code: ErrorCode, what: string, issues: FieldIssue[]): Failure {
  const listed = issues.slice(0, 5).map(({ path, message }) => (path ? `${path}: ${message}` : message));
  return new Failure(code, `${what} breaks its schema (${listed.join('; ')})`, { issues });
}

/** Lists the failed fields for a log. It gives only their paths, because a validator's message can quote a value. */
export const listPaths = (issues: FieldIssue[]): string =>
  issues
    .slice(0, 5)
    .map(({ path }) => (path ? JSON.stringify(path) : 'the whole body'))
    .join(', ');

interface FailureDetails extends ErrorDetails {
  /** The cause lies on the calling side, such as in one of its limits, so the target is not to blame. */
  local?: boolean;
}

/** What a worker answers when a request or a reply breaks its contract. */
export function schemaError(status: number, code: ErrorCode, what: string, issues: FieldIssue[]): ReplyError {
  return new ReplyError(breaksSchema(code, what, issues).message, { status, code, data: { issues } });
}

export const badReply = (issues: FieldIssue[]): ReplyError => schemaError(502, 'BAD_REPLY', 'The reply', issues);
