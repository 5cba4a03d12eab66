import { cpSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { onTestFinished } from 'vitest';
import { freePort, isListening, launch, until } from '../support/processes.js';

export const installed = (path) => join(import.meta.dirname, 'node_modules', path);

/** These keep the runtimes from reporting, and from looking for updates or packages. */
export const OFFLINE = {
  NEXT_TELEMETRY_DISABLED: '1',
  NEXT_IGNORE_INCORRECT_LOCKFILE: '1',
  DENO_NO_UPDATE_CHECK: '1',
  DO_NOT_TRACK: '1',
};

/** The blocks of code in a language under a heading of the manual. */
function snippets(page, heading, language) {
  const [section] = readFileSync(`docs/${page}.md`, 'utf8').split(`## ${heading}\n`)[1].split(/^##+ /m);
  const [, ...blocks] = section.split(`\`\`\`${language}\n`);
  return blocks.map((block) => block.split('```')[0]);
}

/** The first block of code in a language under a heading of the manual, or '' if the section has none. */
export const snippet = (page, heading, language) => snippets(page, heading, language)[0] ?? '';

/** The files in the code under a heading of the manual. Each starts with its name, as a comment. */
export function recipe(heading, page = 'frameworks') {
  return Object.fromEntries(
    snippets(page, heading, 'javascript')
      .flatMap((block) => block.split(/^\/\/ (?=\S+\.js$)/m).slice(1))
      .map((file) => [file.split('\n')[0], `// ${file}`]),
  );
}

/** A project with the built package installed. It is copied, because bundlers treat a link as the app's own source. */
export function createApp(name, files) {
  const cwd = join(import.meta.dirname, 'dist', name);
  const remove = () => rmSync(cwd, { recursive: true, force: true });
  remove();
  onTestFinished(remove);
  const { packages } = JSON.parse(readFileSync('package-lock.json', 'utf8'));
  for (const [path, { dev, devOptional }] of Object.entries(packages)) {
    if (path.startsWith('node_modules/') && !dev && !devOptional && existsSync(path))
      cpSync(path, join(cwd, path), { recursive: true });
  }
  for (const path of ['package.json', 'dist'])
    cpSync(path, join(cwd, 'node_modules/stashbridge', path), { recursive: true });

  const write = (path, text) => {
    mkdirSync(dirname(join(cwd, path)), { recursive: true });
    writeFileSync(join(cwd, path), text);
  };
  write('package.json', JSON.stringify({ type: 'module', dependencies: { stashbridge: '*' } }));
  for (const [path, text] of Object.entries(files)) write(path, text);

  /** Starts a server for the length of the test, and resolves to a `fetch` that takes a path on it. */
  async function serve(command, args, env) {
    const port = await freePort();
    const server = launch(command, args, { cwd, env: { ...OFFLINE, PORT: port, ...env } });
    onTestFinished(async ({ task }) => {
      await server.stop();
      if (task.result.state === 'fail') console.error(server.stdout, server.stderr);
    });
    await until(() => !server.alive || isListening(port), 60_000);
    return (path, init) => fetch(`http://127.0.0.1:${port}${path}`, init);
  }
  return { cwd, write, serve };
}

export const post = (body, headers) => ({
  method: 'POST',
  body: JSON.stringify(body),
  headers: { 'content-type': 'application/json', ...headers },
});
