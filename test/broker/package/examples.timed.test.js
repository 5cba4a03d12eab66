import { expect, test } from 'vitest';
import { launchNode, onBothTransports } from '../../support/fixtures.js';
import { run } from '../../support/processes.js';

const example = (name, env) => run(process.execPath, [`examples/${name}.js`], { env: { NO_COLOR: '1', ...env } });

test('stash.js', async () => {
  expect(await example('stash')).toEqual({
    code: 0,
    stdout: 'pong\nTIMEOUT\n{ stashed: 0, expired: 1 }\n',
    stderr: '',
  });
});

onBothTransports('examples', (url) => {
  const env = { AMQP_URL: url.startsWith('memory') ? '' : url };

  test('call.js', async () => {
    expect(await example('call', env)).toEqual({ code: 0, stdout: '5\nNO_ROUTE delivered: no\n', stderr: '' });
  });

  test('stream.js', async () => {
    expect(await example('stream', env)).toEqual({ code: 0, stdout: 'starting\n3\n2\n1\ncheapest: 8\n', stderr: '' });
  });

  test('greet.js does what its curl lines say', async () => {
    const program = launchNode(['examples/greet.js'], { env: { ...env, PORT: '0' } });
    const [, base, where] = await program.printed(/Listening on (\S+), running on the (\w+)/);
    expect(where).toBe(env.AMQP_URL ? 'broker' : 'embedded');
    expect(await (await fetch(`${base}/greet/1234`)).text()).toBe('Hello Ada');
    const statuses = [];
    for (const id of ['nobody', 'slow', ...Array(5).fill('broken')])
      statuses.push((await fetch(`${base}/greet/${id}`)).status);
    expect(statuses).toEqual([404, 504, 500, 500, 503, 503, 503]);
    expect(await (await fetch(`${base}/metrics`)).text()).toContain('stashbridge_breaker_state{target="users.get"} 1');
    expect(await program.stop('SIGTERM')).toBe(0);
  });
});
