import { available } from './processes.js';
import { startRabbit } from './rabbitmq.js';

/** Each project loads this file afresh. The first starts the broker and stops it, and the others use the same one. */
export default async function setup({ provide }) {
  const isFirst = !globalThis.sharedRabbit;
  globalThis.sharedRabbit ??= startRabbit();
  const broker = await globalThis.sharedRabbit;
  provide('amqpUrl', broker?.url ?? '');
  if (!isFirst) return;
  available(broker, 'RabbitMQ', 'rabbitmq-server (apt install rabbitmq-server, brew install rabbitmq) or Docker');
  return () => broker?.stop();
}
