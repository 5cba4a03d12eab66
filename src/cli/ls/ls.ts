import { interval } from '../../base/options.js';
import { readDuration } from '../../gateway/config/values.js';
import { type Command, UsageError } from '../command.js';
import { BROKER_OPTIONS, brokerOf, CONNECT_TIMEOUT, connect } from '../connect.js';
import { printableJson } from '../terminal.js';
import { toAsyncApi } from './asyncapi.js';
import { toTable } from './worker-table.js';

export const ls: Command = {
  help: `Usage: stashbridge ls [options]

Lists the live workers and their handlers.

Options:
  -u, --url <url>            the broker (default: AMQP_URL, else amqp://localhost)
  -c, --config <file>        use a gateway config's url, tls and passwordFile
  -t, --timeout <duration>   how long to collect answers, such as 500ms (default: 1s)
      --json                 print the list as JSON, with the contracts' schemas
      --asyncapi             print an AsyncAPI 3 document

Examples:
  stashbridge ls
  stashbridge ls --asyncapi > asyncapi.json`,
  options: {
    ...BROKER_OPTIONS,
    timeout: { type: 'string', short: 't' },
    json: { type: 'boolean' },
    asyncapi: { type: 'boolean' },
  },
  maxPositionals: 0,
  async run(flags) {
    if (flags.json && flags.asyncapi) throw new UsageError('expected --json or --asyncapi, not both');
    const timeout = readDuration(flags.timeout ?? '1s');
    if (!interval.test(timeout)) throw new UsageError('expected --timeout to be a duration such as 500ms or 10s');
    const bridge = connect(await brokerOf(flags));
    try {
      // Connecting must not use up the time that workers have to answer.
      await bridge.ready({ timeout: CONNECT_TIMEOUT });
      const workers = await bridge.discover({ timeout });
      if (flags.json) console.log(printableJson(workers, 2));
      else if (flags.asyncapi) console.log(printableJson(toAsyncApi(workers), 2));
      else console.log(workers.length > 0 ? toTable(workers) : 'No worker answered.');
    } finally {
      await bridge.close();
    }
  },
};
