// Bare amqplib with noDelay, direct reply-to and coalesced writes; no acks, timeouts or confirms.
import amqplib from 'amqplib';

const replyTo = 'amq.rabbitmq.reply-to';

async function open(url) {
  const model = await amqplib.connect(url, { noDelay: true });
  const socket = model.connection.stream;
  const write = socket.write.bind(socket);
  socket.write = (frame) => {
    if (!socket.writableCorked) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    return write(frame);
  };
  return model.createChannel();
}

export async function serve({ url, queue, queueArguments }) {
  const channel = await open(url);
  await channel.assertQueue(queue, { arguments: queueArguments });
  const answer = ({ content, properties: { replyTo, correlationId } }) =>
    channel.sendToQueue(replyTo, Buffer.from(JSON.stringify(JSON.parse(content))), { correlationId });
  await channel.consume(queue, answer, { noAck: true });
}

export async function connect({ url, queue }) {
  const channel = await open(url);
  const pending = new Map();
  let count = 0;
  const receive = ({ content, properties: { correlationId } }) => {
    pending.get(correlationId)(JSON.parse(content));
    pending.delete(correlationId);
  };
  await channel.consume(replyTo, receive, { noAck: true });
  const call = (body) =>
    new Promise((resolve) => {
      const correlationId = String(count++);
      pending.set(correlationId, resolve);
      channel.sendToQueue(queue, Buffer.from(JSON.stringify(body)), { correlationId, replyTo });
    });
  return { call };
}
