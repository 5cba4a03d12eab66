import { copyFileSync, existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { loadConfig } from '../../src/gateway/config/load.js';
import { launchNode } from '../support/fixtures.js';
import { configFile, folderWith } from '../support/gateway.js';
import { findProgram, freePort, isListening, run, runScript, until } from '../support/processes.js';

const pages = [
  'README.md',
  ...readdirSync('docs')
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const read = (page) => readFileSync(page, 'utf8');

const snippets = (language, from = pages) =>
  from.flatMap((page) =>
    [...read(page).matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\``, 'gms'))].map(([, code], n) => [
      page,
      n + 1,
      code,
    ]),
  );

test("the README's program answers", async () => {
  const [[, , code]] = snippets('js', ['README.md']);
  const port = await freePort();
  launchNode(['--input-type=module', '-e', code.replace('3000', port)], { env: { AMQP_URL: undefined } });
  await until(() => isListening(port));
  expect(await (await fetch(`http://127.0.0.1:${port}/users/7`)).json()).toEqual({ id: '7', name: 'Ada' });
});

test("the README's contract compiles, and prints what it says", async () => {
  const [[, , code]] = snippets('ts', ['README.md']);
  const folder = folderWith({ 'readme.mts': code });
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(resolve('.'), join(folder, 'node_modules/stashbridge'));
  symlinkSync(resolve('node_modules/zod'), join(folder, 'node_modules/zod'));
  const flags = '--strict --skipLibCheck --module nodenext --target es2022 readme.mts'.split(' ');
  const tsc = resolve('node_modules/typescript/bin/tsc');
  expect(await run(process.execPath, [tsc, ...flags], { cwd: folder })).toMatchObject({ code: 0, stdout: '' });
  expect((await run(process.execPath, ['readme.mjs'], { cwd: folder })).stdout).toBe('placed\n');
});

test.each(snippets('js', pages.slice(1)))('%s: program %i ends, and prints what it says', async (_page, _n, code) => {
  const said = [...code.matchAll(/(?:console\.log.*; \/\/|\/\/ prints) (.*)/g)].map(([, line]) => `${line}\n`);
  expect(await runScript(code, { NO_COLOR: '1' })).toEqual({ code: 0, stdout: said.join(''), stderr: '' });
});

test.for(snippets('yaml'))('%s: config %i is valid', async ([, , code], { skip }) => {
  const file = configFile(code);
  if (code.includes('client.pem')) {
    skip(!findProgram('openssl'), 'openssl is needed to make the certificate');
    const cwd = dirname(file);
    const args = 'req -x509 -newkey rsa:2048 -nodes -keyout client.key -out client.pem -subj /CN=client';
    await run('openssl', args.split(' '), { cwd });
    copyFileSync(join(cwd, 'client.pem'), join(cwd, 'ca.pem'));
  }
  expect(loadConfig(file, {}).routes).not.toHaveLength(0);
});

test('every link leads to a file, and to a heading in it', () => {
  const anchorsOf = (page) =>
    [...read(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const links = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)].map(([, path, anchor]) => ({
      page,
      file: path ? join(dirname(page), path) : page,
      anchor,
    })),
  );
  expect(
    links.filter(({ file, anchor }) => !existsSync(file) || (anchor && !anchorsOf(file).includes(anchor))),
  ).toEqual([]);
  expect(links.filter(({ page }) => page === 'README.md').map(({ file }) => file)).toEqual(
    expect.arrayContaining(pages.slice(1)),
  );
});
