import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { compileFunction } from 'node:vm';
import { build } from 'esbuild';

const root = fileURLToPath(new URL('../../..', import.meta.url));

/** The globals that each simulated process has for itself. */
const GLOBALS = [
  ...['setTimeout', 'setInterval', 'setImmediate', 'clearTimeout', 'clearInterval', 'clearImmediate'],
  ...['performance', 'Date', 'Math', 'process', 'require', 'connect', 'globalThis'],
];

const ENTRIES = {
  bridge: `export { Bridge } from './bridge/bridge.js';
    export { LongCalls } from './results/long-calls.js';
    export { createMemoryStore } from './results/stores/memory.js';`,
  worker: `export { Worker } from './worker/worker.js';`,
  bus: `export { MemoryBus } from './transport/memory/bus.js';`,
};

const simulatedNetwork = {
  name: 'simulated network',
  setup(bundler) {
    bundler.onLoad({ filter: /transport[\\/]amqp[\\/]connection\.ts$/ }, () => ({
      contents: `import { BrokerError } from '../transport.js';
        export const connectAmqp = (url, options) => connect(url, options, BrokerError);`,
    }));
  },
};

async function compile(source, name) {
  const { outputFiles } = await build({
    stdin: { contents: ENTRIES[name], resolveDir: source },
    bundle: true,
    write: false,
    format: 'cjs',
    platform: 'node',
    target: 'node20',
    nodePaths: [resolve(root, 'node_modules')],
    external: ['amqplib'],
    plugins: [simulatedNetwork],
  });
  const code = `'use strict';${outputFiles[0].text}`;
  const evaluate = compileFunction(code, ['module', ...GLOBALS], { filename: `${name}.bundle.js` });
  return (globals) => {
    const module = {};
    evaluate(module, ...GLOBALS.map((global) => globals[global]));
    return module.exports;
  };
}

/**
 * Bundles the production source. `bridge`, `worker` and `bus` each evaluate their part afresh with one process's globals,
 * so that processes share no module state.
 */
export async function loadCode(source = process.env.SIMULATION_SOURCE ?? resolve(root, 'src')) {
  const code = {};
  for (const name of Object.keys(ENTRIES)) code[name] = await compile(resolve(source), name);
  return code;
}
