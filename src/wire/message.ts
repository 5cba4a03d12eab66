import { brand } from '../base/copies.js';

export type Headers = Record<string, unknown>;

/** Bytes, and how to read them. */
export interface Content {
  body: Buffer;
  contentType?: string;
  contentEncoding?: string;
}

/** A header's string whose bytes are not UTF-8. It goes out as a string, where a Buffer goes as a byte array. */
export class ByteString {
  constructor(readonly bytes: Buffer) {}
}

// It passes between a bridge and the routes that another copy of the package makes for it.
brand({ ByteString });

/** An AMQP message: content, and the properties that we use. */
export interface Message extends Content {
  /** An id that is not UTF-8 is given in hexadecimal. */
  correlationId?: string;
  /** The bytes of an id that is not UTF-8. They are sent in place of `correlationId`. */
  binaryId?: Buffer;
  replyTo?: string;
  /** Whole milliseconds. */
  expiration?: string;
  priority?: number;
  persistent?: boolean;
  headers?: Headers;
}

/** A request header that comes back on the reply. */
export const REQUEST_ID = 'X-Request-ID';

/** Our request headers. Some workers copy these onto their reply, so no reply header shares a name with one. */
export const REQUEST = {
  deadline: 'x-sb-deadline',
  http: 'x-sb-http',
  accept: 'x-sb-accept',
  pack: 'x-sb-pack',
  maxWait: 'x-sb-max-wait',
  routingKey: 'x-sb-routing-key',
  text: 'x-sb-text',
  window: 'x-sb-window',
  windowBytes: 'x-sb-window-bytes',
} as const;

export const REPLY = {
  status: 'x-sb-reply-status',
  clock: 'x-sb-reply-clock',
  kind: 'x-sb-reply-kind',
  run: 'x-sb-reply-run',
  seq: 'x-sb-reply-seq',
  waits: 'x-sb-reply-waits',
  redelivered: 'x-sb-reply-redelivered',
  from: 'x-sb-reply-from',
  pack: 'x-sb-reply-pack',
  takesPacks: 'x-sb-reply-takes-packs',
  late: 'x-sb-reply-late',
  list: 'x-sb-reply-list',
} as const;

/** The HTTP request behind a call that `rpc()` or the gateway made. */
export interface HttpInfo {
  method: string;
  path: string;
  params: Record<string, string | string[]>;
  query: Record<string, unknown>;
  /** The allowed headers, by lower-case name. */
  headers: Record<string, string>;
  /** Who the client is: the gateway's verified JWT subject, or what `rpc()`'s `subject` returned. */
  subject?: string;
  /** From the gateway: those claims of the verified token that its `auth.claims` lists. */
  claims?: Record<string, unknown>;
  /** From the gateway: the client's address. */
  ip?: string;
}

export interface Limits {
  maxBodyBytes: number;
  maxHeaderBytes: number;
}

// biome-ignore lint/suspicious/noExplicitAny: as with Express's req.body, code may annotate a body or not
export type Unchecked = any;
