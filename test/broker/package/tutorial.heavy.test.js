import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { amqpUrl, launchNode, onRabbit, unique } from '../../support/fixtures.js';
import { freePort, isListening, run, until } from '../../support/processes.js';

/** The tutorial, with free ports and a queue name of its own. */
async function readPage() {
  const ports = { 3000: await freePort(), 9464: await freePort(), 9465: await freePort() };
  const text = readFileSync('docs/tutorial.md', 'utf8')
    .replace(/\b(3000|9464|9465)\b/g, (port) => ports[port])
    .replaceAll('shop.quote', unique('shop'));
  const blocks = [...text.matchAll(/(?:this as\s`(\S+)`:\n\n)?^```(\w+)\n(.*?)^```/gms)].map(
    ([, file, language, code]) => ({ file, language, code: code.trim() }),
  );
  return { blocks, ports };
}

/** Stands in for `npm install`, so the project sees only the packages that the page names, and needs no network. */
function linkPackages(command, folder) {
  for (const word of command.split(' ').slice(2)) {
    if (word.startsWith('--')) continue;
    const name = word.endsWith('.tgz') ? 'stashbridge' : word.replace(/@\d+$/, '');
    const link = join(folder, 'node_modules', name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(name === 'stashbridge' ? resolve('.') : resolve('node_modules', name), link);
    if (name === 'typescript') {
      mkdirSync(join(folder, 'node_modules/.bin'));
      symlinkSync(join(link, 'bin/tsc'), join(folder, 'node_modules/.bin/tsc'));
    }
  }
}

const read = async (url) => (await fetch(url, { headers: { connection: 'close' } })).text();

onRabbit('the tutorial', () => {
  test('leads from an empty folder to two programs that answer, count and stop cleanly', async () => {
    const { blocks, ports } = await readPage();
    const cwd = mkdtempSync(join(tmpdir(), 'stashbridge-tutorial-'));
    onTestFinished(() => rmSync(cwd, { recursive: true, force: true }));
    const env = { AMQP_URL: amqpUrl, HOST: undefined, npm_config_update_notifier: 'false' };
    const programs = {};
    const asked = [];
    let printed = '';

    async function start(script) {
      programs[script] = launchNode([script], { cwd, env });
      await programs[script].printed(/is ready/);
    }

    async function follow(command, shown) {
      if (command.startsWith('npm install ')) linkPackages(command, cwd);
      else if (command.startsWith('npm ')) {
        const result = await run('npm', command.split(' ').slice(1), { cwd, env, timeout: 60_000 });
        expect(result.code, result.stdout + result.stderr).toBe(0);
        printed += result.stdout;
      } else if (command.startsWith('node ')) await start(command.split(' ')[1]);
      else if (command.startsWith('curl ')) {
        const url = command.split("'")[1];
        const body = await read(url);
        if (shown.language === 'json') expect(JSON.parse(body)).toMatchObject(JSON.parse(shown.code));
        else expect(body.split('\n')).toContain(shown.code);
        asked.push({ url, body });
      } else {
        // The shared broker stands in for the one that the page starts.
        expect(command).toMatch(/^docker run /);
      }
    }

    for (const [index, { file, language, code }] of blocks.entries()) {
      if (file) {
        mkdirSync(dirname(join(cwd, file)), { recursive: true });
        writeFileSync(join(cwd, file), `${code}\n`);
      } else if (language === 'sh') {
        for (const command of code.split('\n')) await follow(command, blocks[index + 1]);
      }
    }
    expect(printed).toMatch(/pass 1\b/);
    expect(asked).toHaveLength(5);
    for (const port of [ports[9464], ports[9465]]) {
      expect(JSON.parse(await read(`http://127.0.0.1:${port}/readyz`)).ready).toBe(true);
      expect(await read(`http://127.0.0.1:${port}/healthz`)).toBe('ok');
    }

    // The last section is a list of steps rather than a code block.
    expect(await programs['dist/worker.js'].stop('SIGINT')).toBe(0);
    const waiting = read(asked[0].url);
    await expect.poll(() => read(`http://127.0.0.1:${ports[9464]}/metrics`)).toMatch(/^stashbridge_pending_calls 1$/m);
    const apiExit = programs['dist/api.js'].stop('SIGINT');
    await until(async () => !(await isListening(ports[3000])));
    // A file watcher passes on the signal that the terminal has sent already.
    programs['dist/api.js'].stop('SIGINT');
    await start('dist/worker.js');
    expect(await waiting).toBe(asked[0].body);
    expect(await apiExit).toBe(0);
    expect(await programs['dist/worker.js'].stop('SIGTERM')).toBe(0);
  }, 180_000);
});
