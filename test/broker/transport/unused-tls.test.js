import { expect, test } from 'vitest';
import { amqpUrl, asUser, launchNode, onRabbit, pair, recordingLogger, workerOn } from '../../support/fixtures.js';
import { CLI, configFile } from '../../support/gateway.js';
import { run } from '../../support/processes.js';

const tls = { servername: 'broker' };
const routes = [{ method: 'POST', path: '/a', target: 'a' }];

onRabbit('tls beside an amqp:// URL', () => {
  test('a bridge and a worker each warn once, without credentials, and work', async () => {
    const logger = recordingLogger();
    const { bridge, queue } = await pair(asUser('guest'), () => 1, {
      bridge: { tls, logger },
      worker: { tls, logger },
    });
    expect(await bridge.call(queue)).toBe(1);
    const warning = { level: 'warn', message: expect.stringContaining(`no effect on ${amqpUrl},`) };
    expect(logger.lines).toEqual([warning, warning]);
  });

  test('only the URLs that are not encrypted are named', () => {
    const [logger, secure] = [recordingLogger(), amqpUrl.replace('amqp:', 'amqps:')];
    for (const url of [secure, 'memory://', [secure, amqpUrl]]) workerOn(url, { tls, logger });
    expect(logger.lines).toMatchObject([{ message: expect.stringContaining(`no effect on ${amqpUrl},`) }]);
  });

  test('check warns and passes, and serve warns once', async () => {
    const config = configFile({ url: amqpUrl, tls, routes });
    const checked = await run(process.execPath, [CLI, 'check', '--config', config]);
    expect(checked).toMatchObject({ code: 0, stderr: expect.stringContaining('not encrypted') });
    const gateway = launchNode([CLI, 'serve', '--config', config]);
    await gateway.printed(/connected/);
    expect((gateway.stdout + gateway.stderr).match(/not encrypted/g)).toHaveLength(1);
  });
});
