import { join } from 'node:path';
import { expect, test } from 'vitest';
import { folderWith } from '../support/gateway.js';
import { run } from '../support/processes.js';

const PROGRAM = `
  const cluster = require('node:cluster');
  const load = require('node:module').createRequire(process.cwd() + '/');
  const warn = (_fields, text) => console.log(cluster.isWorker ? 'worker' : 'primary', text);
  const logger = { debug() {}, info() {}, warn, error: warn };
  const bridge = load('stashbridge').createBridge({ url: 'memory://', logger });
  load('stashbridge/express').results(bridge);
  bridge.close().then(() => (cluster.isWorker ? cluster.worker.disconnect() : cluster.fork()));`;

test('the memory store warns in a cluster worker, and only there', async () => {
  const { stdout } = await run(process.execPath, [join(folderWith({ 'app.cjs': PROGRAM }), 'app.cjs')]);
  expect(stdout.trim().split('\n')).toEqual([expect.stringMatching(/^worker .*runs once in each.*Redis/)]);
});
