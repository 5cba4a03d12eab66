import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pino } from 'pino';
import { onTestFinished } from 'vitest';
import { loadConfig } from '../../src/gateway/config/load.js';
import { startGateway } from '../../src/gateway/gateway.js';
import { launchNode } from './fixtures.js';
import { run, until } from './processes.js';

export const CLI = 'dist/cli/main.js';

/** A folder with these files in it, removed after the test. */
export function folderWith(files = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'stashbridge-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content);
  return folder;
}

export function configFile(content, others) {
  const text =
    typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify({ listen: 0, ...content });
  return join(folderWith({ 'gateway.yaml': text, ...others }), 'gateway.yaml');
}

/** A gateway in this process. */
export async function gatewayWith(config, files) {
  const lines = [];
  const log = pino({}, { write: (line) => lines.push(JSON.parse(line)) });
  const gateway = await startGateway(loadConfig(configFile({ shutdown: { grace: 0 }, ...config }, files), {}), log);
  onTestFinished(gateway.close);
  return { ...gateway, lines };
}

/** Resolves once a gateway's description has this text. It gives its workers only 300 ms each time that it asks. */
export const describes = (url, text) =>
  until(async () => (await (await fetch(`${url}/openapi.json`)).text()).includes(text));

/** `stashbridge serve`, in a process of its own. */
export async function gatewayProcess(config, env) {
  const program = launchNode([CLI, 'serve', '--config', typeof config === 'string' ? config : configFile(config)], {
    env,
  });
  const [, url, adminUrl] = await program.printed(/"url":"([^"]+)","adminUrl":"([^"]+)"/);
  return Object.assign(program, { url, adminUrl });
}

export const postJson = (url, body, headers, more) =>
  fetch(url, {
    method: 'POST',
    body: JSON.stringify(body),
    headers: { 'content-type': 'application/json', ...headers },
    ...more,
  });

/** A problem's status and code. */
export const summary = async (response) => `${response.status} ${(await response.json()).code}`;

/** Runs the command line to its end. */
export const cli = (args, options) => run(process.execPath, [CLI, ...args], options);
