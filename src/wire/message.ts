import { brand } from '../base/copies.js';

export type Headers = Record<string, unknown>;

/** A body, with the properties that say how to decode it. */
export interface Content {
  body: Buffer;
  contentType?: string;
  contentEncoding?: string;
}

/** A header string whose bytes are not UTF-8. It is sent as an AMQP string, while a Buffer is sent as a byte array. */
export class ByteString {
  constructor(readonly bytes: Buffer) {}
}

// A bridge and its HTTP routes may come from different copies of this package, and both must recognise this class.
brand({ ByteString });

/** An AMQP message: content, and the properties that we use. */
export interface Message extends Content {
  /** If the id's bytes are not UTF-8, this holds them in hexadecimal, and `binaryId` holds the bytes. */
  correlationId?: string;
  /** The bytes of an id that is not UTF-8. They are sent in place of `correlationId`. */
  binaryId?: Buffer;
  replyTo?: string;
  /** The message's TTL, in whole milliseconds. */
  expiration?: string;
  priority?: number;
  persistent?: boolean;
  headers?: Headers;
}

/** A request header that is echoed on the reply. */
export const REQUEST_ID = 'X-Request-ID';

/** Our request headers. Some workers copy them onto the reply, so `REPLY` must not use any of these names. */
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
