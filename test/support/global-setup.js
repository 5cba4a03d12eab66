import { available } from './processes.js';
import { startRabbit } from './rabbitmq.js';

/** Starts the shared broker, if a file that needs it is to run. */
export default async function setup({ config, provide, vitest }) {
  const needsRabbit = (path) => ['broker', 'runtimes'].some((name) => path.startsWith(`${config.root}/test/${name}/`));
  if (!vitest.state.getPaths().some(needsRabbit)) return;
  const broker = await startRabbit();
  available(broker, 'RabbitMQ', 'rabbitmq-server (apt install rabbitmq-server, brew install rabbitmq) or Docker');
  provide('amqpUrl', broker?.url ?? '');
  return () => broker?.stop();
}
