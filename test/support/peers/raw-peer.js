import { once } from 'node:events';
import { rawChannel } from '../fixtures.js';

// amqplib handles strings only as UTF-8, so this peer writes and reads the frames that hold properties by itself.

const uint = (size, value) => Buffer.from(value.toString(16).padStart(size * 2, '0'), 'hex');
const sized = (size, bytes) => Buffer.concat([uint(size, Buffer.byteLength(bytes)), Buffer.from(bytes)]);
const frame = (type, channel, ...parts) =>
  Buffer.concat([uint(1, type), uint(2, channel), sized(4, Buffer.concat(parts)), uint(1, 0xce)]);

/** A header's value, with its field type. */
export const field = (type, bytes) =>
  Buffer.concat([Buffer.from(type), 'SxFA'.includes(type) ? sized(4, bytes) : Buffer.from(bytes)]);
/** The bytes of `[name, field]` pairs. */
export const table = (entries) => Buffer.concat(entries.flatMap(([name, value]) => [sized(1, name), value]));

const FLAGS = {
  contentType: 0x8000,
  contentEncoding: 0x4000,
  headers: 0x2000,
  deliveryMode: 0x1000,
  correlationId: 0x400,
  replyTo: 0x200,
  expiration: 0x100,
};

function readProperties(bytes) {
  const properties = {};
  let at = 21;
  for (const [name, flag] of Object.entries(FLAGS)) {
    if (!(bytes.readUInt16BE(19) & flag)) continue;
    const size = { headers: 4, deliveryMode: 0 }[name] ?? 1;
    const end = at + size + (size ? bytes.readUIntBE(at, size) : 1);
    properties[name] = Buffer.from(bytes.subarray(at + size, end));
    at = end;
  }
  return properties;
}

/** A peer with a queue of its own. Each message in `received` has `raw`: its properties as bytes. */
export async function rawPeer() {
  const channel = await rawChannel();
  const { connection, ch } = channel;
  const { queue } = await channel.assertQueue('', { exclusive: true });
  const { recvFrame } = connection;
  connection.recvFrame = () => {
    const { bytes } = connection.unparsed;
    const decoded = recvFrame.call(connection);
    if (decoded.id === 60) decoded.fields.raw ??= readProperties(bytes);
    return decoded;
  };
  const received = [];
  const receive = ({ content, properties }) => received.push({ content, ...properties }) && channel.emit('received');
  await channel.consume(queue, receive, { noAck: true });
  return {
    channel,
    queue,
    received,
    /** Takes the oldest message. */
    async next() {
      if (received.length === 0) await once(channel, 'received');
      return received.shift();
    },
    send(routingKey, body, properties) {
      const names = Object.keys(FLAGS).filter((name) => properties[name] !== undefined);
      const flags = names.reduce((all, name) => all | FLAGS[name], 0);
      const values = names.map((name) =>
        name === 'headers' ? sized(4, table(properties.headers)) : sized(1, properties[name]),
      );
      const frames = [
        frame(1, ch, uint(2, 60), uint(2, 40), uint(3, 0), sized(1, routingKey), uint(1, 0)),
        frame(2, ch, uint(2, 60), uint(2, 0), uint(8, Buffer.byteLength(body)), uint(2, flags), ...values),
        frame(3, ch, Buffer.from(body)),
      ];
      connection.channels[ch].buffer.write(Buffer.concat(frames));
    },
  };
}
