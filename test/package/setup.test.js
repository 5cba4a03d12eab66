import { copyFileSync, existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join, resolve } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { run } from '../support/processes.js';

// Stands in for npm, so that no registry is needed: `ci` makes an empty package for each entry of the lock file.
const NPM = `#!/usr/bin/env node
import('node:fs').then((fs) => {
  if (process.argv[2] !== 'ci') return;
  console.log('installing');
  for (const path of Object.keys(JSON.parse(fs.readFileSync('package-lock.json')).packages).filter(Boolean)) {
    fs.mkdirSync(path, { recursive: true });
    fs.writeFileSync(path + '/package.json', '{}');
  }
  fs.mkdirSync('node_modules/typescript/bin', { recursive: true });
  fs.writeFileSync('node_modules/typescript/bin/tsc', '');
});
`;

test('the tour installs only what it needs, once, and the tests then install the rest', async () => {
  const cwd = mkdtempSync(join(tmpdir(), 'stashbridge-setup-'));
  onTestFinished(() => rmSync(cwd, { recursive: true, force: true }));
  const files = ['package.json', 'package-lock.json'];
  for (const file of files) copyFileSync(file, join(cwd, file));
  writeFileSync(join(cwd, 'npm.cjs'), NPM);
  writeFileSync(join(cwd, 'npm'), '#!/bin/sh\nexec node "$(dirname "$0")/npm.cjs" "$@"\n', { mode: 0o755 });
  const env = { PATH: cwd + delimiter + process.env.PATH };
  const setUp = (...args) => run(process.execPath, [resolve('scripts/setup.js'), ...args], { cwd, env });
  const present = () =>
    ['amqplib', 'typescript', 'vitest'].filter((name) => existsSync(join(cwd, 'node_modules', name)));

  expect(await setUp('--tour')).toEqual({ code: 0, stdout: 'installing\n', stderr: '' });
  expect(present()).toEqual(['amqplib', 'typescript']);
  for (const file of files) expect(readFileSync(join(cwd, file), 'utf8')).toBe(readFileSync(file, 'utf8'));
  expect(await setUp('--tour')).toEqual({ code: 0, stdout: '', stderr: '' });

  expect(await setUp()).toEqual({ code: 0, stdout: 'installing\n', stderr: '' });
  expect(present()).toEqual(['amqplib', 'typescript', 'vitest']);
});
