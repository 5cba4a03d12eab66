// Counts the calls that fail under each fault. All stacks run side by side, so each meets the same fault.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { launch } from '../../test/support/processes.js';
import { startProxy } from '../../test/support/proxy.js';
import { STACKS } from './stacks.js';

const SETTLE = 6000;

async function heardFrom(program) {
  const message = await Promise.race([once(program.child, 'message'), program.exited]);
  if (!program.alive) throw new Error(`A process ended:\n${program.stderr}`);
  return message[0];
}

/** Resolves to a Markdown table. The broker must be a local one, which can be killed. */
export async function measureFaults(broker) {
  const [programs, proxies] = [[], []];
  async function start(...args) {
    const program = launch(process.execPath, ['bench/faults/child.js', ...args], { ipc: true });
    programs.push(program);
    await heardFrom(program);
    return program;
  }
  async function setUp(name) {
    const [queue, proxy] = [`faults.${crypto.randomUUID()}`, await startProxy(broker.url)];
    proxies.push(proxy);
    const workers = await Promise.all([1, 2].map(() => start('serve', name, broker.url, queue)));
    return { name, workers, caller: await start('connect', name, proxy.url, queue), cells: [] };
  }

  try {
    const stacks = [];
    for (const name of Object.keys(STACKS)) stacks.push(await setUp(name));
    const faults = {
      'No fault': () => {},
      'One of two workers killed': () => Promise.all(stacks.map(({ workers }) => workers[0].stop())),
      "The caller's link cut five times": async () => {
        for (let cut = 0; cut < 5; cut++) {
          await sleep(cut > 0 ? 2000 : 0);
          for (const proxy of proxies) proxy.cut();
        }
      },
      'The broker killed and restarted': async () => {
        await broker.kill();
        await broker.start();
      },
    };
    await broker.sync();
    for (const fault of Object.values(faults)) {
      const reports = stacks.map(({ caller }) => heardFrom(caller));
      for (const { caller } of stacks) caller.child.send('start');
      await sleep(1500);
      await fault();
      await sleep(SETTLE);
      for (const { caller } of stacks) caller.child.send('stop');
      for (const [index, { failed, calls }] of (await Promise.all(reports)).entries()) {
        stacks[index].cells.push(`${failed.toLocaleString('en')} of ${calls.toLocaleString('en')}`);
      }
    }
    const head = ['Failed calls', ...Object.keys(faults)];
    const rows = [head, head.map(() => '---'), ...stacks.map(({ name, cells }) => [name, ...cells])];
    return rows.map((cells) => `| ${cells.join(' | ')} |`).join('\n');
  } finally {
    for (const proxy of proxies) proxy.close();
    await Promise.all(programs.map((program) => program.stop()));
  }
}
