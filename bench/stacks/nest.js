// Nest's defaults, under which nothing is acked, and noDelay.
import { ClientRMQ } from '@nestjs/microservices';
import { firstValueFrom } from 'rxjs';
import { startNestService } from '../../test/support/nest.js';

const optionsFrom = ({ url, queue, prefetch, queueArguments }) => ({
  urls: [url],
  queue,
  queueOptions: { durable: true, arguments: queueArguments },
  prefetchCount: prefetch,
  socketOptions: { connectionOptions: { noDelay: true } },
});

export const serve = (setup) => startNestService(optionsFrom(setup), [['echo', (body) => body]]);

export async function connect(setup) {
  const client = new ClientRMQ(optionsFrom(setup));
  await client.connect();
  return { call: (body) => firstValueFrom(client.send('echo', body)) };
}
