import { v4 as uuid } from 'uuid';
import { isCount, isRecord } from '../../base/options.js';
import { JSON_TYPE } from '../../wire/body.js';
import { tryParseJson } from '../../wire/json.js';
import { type Headers, type Message, REPLY, REQUEST } from '../../wire/message.js';
import { isShortString } from '../../wire/target.js';
import type { Delivery } from '../transport.js';

// A pack is one AMQP message that carries several requests or replies. docs/wire.md specifies the format.

export const PACK_VERSION = 1;
export const MAX_PACK_ITEMS = 64;
export const MAX_PACK_BYTES = 64 * 1024;
/** The most bytes in a pack, whatever its headers. Packing stops if `max_message_size` is known to be lower. */
export const LARGEST_PACK = 8 * MAX_PACK_BYTES;
const MAX_ITEM_BODY = 4096;
/** Headers of this many characters fit any `frame_max`, so a packed message could also have been sent by itself. */
const MAX_ITEM_HEADERS = 1000;

/** Starts every pack. A pack is typed as JSON and this prefix is not JSON, so a worker without packs refuses it. */
const MAGIC = 'SBP1';
const HEAD = MAGIC.length + 4;

/** A pack's table describes its messages. It is one flat JSON array, with these six values for each message. */
type Row = [
  id: string,
  size: number,
  contentType: string | 0 | null,
  expiration: number | null,
  deadline: number | null,
  headers: Headers | null,
];
const ROW_LENGTH = 6;
/** Stands for `application/json` in the table. */
const JSON_CODE = 0;

const PACK_READER = 'stashbridge.replies.5b9ac001-';
const VERSION_DIGIT = PACK_READER.length + 5;

/**
 * Names a reply queue so that workers can tell that its bridge reads packs: the UUID has version 8 and a fixed first
 * group. Unlike a header, the name adds no bytes to a request, and cannot be copied onto another program's request.
 */
export function newPackReaderName(): string {
  const random = uuid();
  return `${PACK_READER}${random.slice(9, 14)}8${random.slice(15)}`;
}

export const readsPacks = (replyTo: string): boolean =>
  replyTo[VERSION_DIGIT] === '8' && replyTo.startsWith(PACK_READER);

const isScalar = (value: unknown): boolean =>
  typeof value === 'string' || Number.isFinite(value) || typeof value === 'boolean';

/**
 * Roughly how many bytes a message adds to a pack, or 0 if the message must be sent by itself. That is so if a pack
 * could not carry the message unchanged, or if the channel or the receiver might refuse it: a packed message is
 * published later and together with others.
 */
export function packedSize(message: Message): number {
  const { body, headers, correlationId, contentType = '' } = message;
  if (body.length > MAX_ITEM_BODY || !isShortString(correlationId) || message.binaryId) return 0;
  if (message.priority !== undefined || message.persistent || !isShortString(contentType)) return 0;
  let characters = contentType.length;
  for (const name in headers) {
    const value = headers[name];
    // Streams, progress, gather, long calls and one-way messages each have one of these two headers.
    if (!isScalar(value) || !isShortString(name) || name === REQUEST.accept || name === REPLY.kind) return 0;
    characters += name.length + (typeof value === 'string' ? value.length : 16) + 6;
  }
  return characters > MAX_ITEM_HEADERS ? 0 : body.length + characters + correlationId.length + 48;
}

/** `mark` names the header that holds the pack's version. Requests and replies use different headers. */
export function encodePack(items: Message[], mark: string): Message & { headers: Headers } {
  let size = 0;
  const values: Row[number][] = [];
  for (const { correlationId = '', body, contentType, expiration, headers } of items) {
    size += body.length;
    let others: Headers | null = null;
    for (const name in headers) {
      if (name === REQUEST.deadline) continue;
      others ??= {};
      others[name] = headers[name];
    }
    const type = contentType === JSON_TYPE ? JSON_CODE : (contentType ?? null);
    const deadline = (headers?.[REQUEST.deadline] ?? null) as number | null;
    values.push(
      correlationId,
      body.length,
      type,
      expiration === undefined ? null : Number(expiration),
      deadline,
      others,
    );
  }
  const table = JSON.stringify(values);
  const tableSize = Buffer.byteLength(table);
  const body = Buffer.allocUnsafe(HEAD + tableSize + size);
  body.write(MAGIC, 'latin1');
  body.writeUInt32BE(tableSize, MAGIC.length);
  let at = HEAD + body.write(table, HEAD);
  for (const item of items) {
    body.set(item.body, at);
    at += item.body.length;
  }
  return { body, contentType: JSON_TYPE, headers: { [mark]: PACK_VERSION } };
}

/** Returns the pack's messages, which share its delivery tag, or `undefined` if the pack is cut short or malformed. */
export function decodePack(pack: Delivery, mark: string): Delivery[] | undefined {
  const { body, replyTo, tag, redelivered, routingKey, replyToProblem } = pack;
  if (pack.headers?.[mark] !== PACK_VERSION || body.length < HEAD || body.toString('latin1', 0, MAGIC.length) !== MAGIC)
    return undefined;
  let at = HEAD + body.readUInt32BE(MAGIC.length);
  const values = at <= body.length && body.length <= LARGEST_PACK ? tryParseJson(body.subarray(HEAD, at)) : undefined;
  if (!Array.isArray(values) || values.length === 0 || values.length > MAX_PACK_ITEMS * ROW_LENGTH) return undefined;
  // Headers that the broker has added to the pack, such as `x-death`, apply to every item.
  const added = Object.keys(pack.headers).filter((name) => name !== mark);
  const items: Delivery[] = [];
  for (let index = 0; index < values.length; index += ROW_LENGTH) {
    const row = values.slice(index, index + ROW_LENGTH);
    if (!isRow(row)) return undefined;
    const [correlationId, size, type, expiration, deadline, given] = row;
    const headers = given ?? {};
    if (deadline !== null) headers[REQUEST.deadline] = deadline;
    for (const name of added) headers[name] = pack.headers[name];
    items.push({
      body: body.subarray(at, at + size),
      contentType: type === JSON_CODE ? JSON_TYPE : (type ?? undefined),
      contentEncoding: undefined,
      correlationId,
      replyTo,
      // Dead-lettering removes a pack's expiration, as it would have removed each item's.
      expiration: pack.expiration === undefined || expiration === null ? undefined : String(expiration),
      headers,
      properties: undefined,
      tag,
      redelivered,
      routingKey,
      replyToProblem,
    });
    at += size;
  }
  return at === body.length ? items : undefined;
}

function isRow(row: unknown[]): row is Row {
  const [id, size, type, expiration, deadline, headers] = row;
  if (headers !== null && !(isRecord(headers) && Object.values(headers).every(isScalar))) return false;
  return (
    isShortString(id) &&
    isCount(size) &&
    (type === JSON_CODE || type === null || isShortString(type)) &&
    (expiration === null || isCount(expiration)) &&
    (deadline === null || typeof deadline === 'number')
  );
}
