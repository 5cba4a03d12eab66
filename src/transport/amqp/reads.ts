import { isUtf8 } from 'node:buffer';
import type { ChannelModel } from 'amqplib';
import { ByteString, type Headers, REQUEST_ID } from '../../wire/message.js';
import type { Delivery } from '../transport.js';

// amqplib decodes every string as UTF-8, and replaces invalid bytes with U+FFFD. This file uses amqplib's internals to
// keep the original bytes of the ids that a reply has to echo.

export type BinaryProperties = Pick<Delivery, 'correlationId' | 'binaryId' | 'binaryRequestId' | 'replyToProblem'>;

interface Properties {
  correlationId?: string;
  replyTo?: string;
  headers?: Headers;
  binary?: BinaryProperties;
}

interface ConnectionInternals {
  unparsed: { bytes: Buffer };
  /** Decodes the first frame in `unparsed`. If the frame is incomplete, it reads from the socket and calls itself. */
  recvFrame(): { fields?: Properties } | false;
}

const HEADER_FRAME = 2;
/** The offset of the property flags in a content header frame. */
const FLAGS_AT = 19;
const REQUEST_ID_FIELD = Buffer.from(`${String.fromCharCode(REQUEST_ID.length)}${REQUEST_ID}S`);

const isDamaged = (text: unknown): boolean => typeof text === 'string' && text.includes('\ufffd');

/** Adds `binary` to the properties of each message whose ids or reply address are not UTF-8. */
export function keepBinaryProperties(model: ChannelModel): void {
  const connection = model.connection as unknown as ConnectionInternals;
  const { unparsed, recvFrame } = connection;
  connection.recvFrame = () => {
    const { bytes } = unparsed;
    const isHeader = bytes.length > FLAGS_AT && bytes[0] === HEADER_FRAME && bytes.length >= bytes.readUInt32BE(3) + 8;
    const frame = recvFrame.call(connection);
    const fields = isHeader && frame ? frame.fields : undefined;
    if (
      fields &&
      (isDamaged(fields.correlationId) || isDamaged(fields.replyTo) || isDamaged(fields.headers?.[REQUEST_ID]))
    ) {
      fields.binary = readBinary(bytes, fields.headers?.[REQUEST_ID]);
    }
    return frame;
  };
}

function readBinary(frame: Buffer, requestId: unknown): BinaryProperties {
  const flags = frame.readUInt16BE(FLAGS_AT);
  let at = FLAGS_AT + 2;
  const read = (flag: number, lengthBytes: number): Buffer | undefined => {
    if (!(flags & flag)) return undefined;
    const start = at + lengthBytes;
    at = start + (lengthBytes === 0 ? 1 : frame.readUIntBE(at, lengthBytes));
    return frame.subarray(start, at);
  };
  read(0x8000, 1); // content type
  read(0x4000, 1); // content encoding
  const table = read(0x2000, 4);
  read(0x1000, 0); // delivery mode
  read(0x800, 0); // priority
  const id = read(0x400, 1);
  const replyTo = read(0x200, 1);
  return {
    ...(id && !isUtf8(id) && { binaryId: Buffer.from(id), correlationId: id.toString('hex') }),
    replyToProblem: replyTo && !isUtf8(replyTo) ? 'its address is not UTF-8, so it names no queue' : undefined,
    binaryRequestId: table && isDamaged(requestId) ? findRequestId(table, requestId) : undefined,
  };
}

/** The header's name may also occur inside another header, so a match must decode to `text`, which amqplib read. */
function findRequestId(table: Buffer, text: unknown): ByteString | undefined {
  for (let at = table.indexOf(REQUEST_ID_FIELD); at !== -1; at = table.indexOf(REQUEST_ID_FIELD, at + 1)) {
    const start = at + REQUEST_ID_FIELD.length + 4;
    const length = start <= table.length ? table.readUInt32BE(start - 4) : Infinity;
    if (length > 255) continue;
    const bytes = table.subarray(start, start + length);
    if (bytes.toString() === text) return new ByteString(Buffer.from(bytes));
  }
  return undefined;
}
