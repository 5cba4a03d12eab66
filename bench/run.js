// npm run bench -- [calls] [quorum] [work] [http] [gateway] [stash] [scaling] [faults] [--rounds 7] [--seconds 2] [--stack name]… [--chart file.svg]
import { writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { findProgram } from '../test/support/processes.js';
import { startRabbit } from '../test/support/rabbitmq.js';
import { chart } from './chart.js';
import { measureFaults } from './faults/run.js';
import { MEASURES, STACKS, stopPrograms } from './measures.js';
import { figures, ratios } from './report.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '7' },
    seconds: { type: 'string', default: '2' },
    stack: { type: 'string', multiple: true, default: Object.keys(STACKS) },
    chart: { type: 'string' },
  },
});
const [rounds, seconds] = [Number(values.rounds), Number(values.seconds)];
const all = [...Object.keys(MEASURES), 'faults'];
let names = positionals.length > 0 ? positionals : all;

function demand(condition, message) {
  if (condition) return;
  console.error(message);
  process.exit(2);
}

for (const name of names) demand(all.includes(name), `The measures are: ${all.join(', ')}`);
for (const name of values.stack) demand(name in STACKS, `The stacks are: ${Object.keys(STACKS).join('; ')}`);
for (const n of [rounds, seconds]) demand(Number.isInteger(n) && n > 0, '--rounds and --seconds take whole numbers');
for (const [name, program] of [
  ['http', 'wrk'],
  ['gateway', 'wrk'],
  ['gateway', 'redis-server'],
]) {
  if (!names.includes(name) || findProgram(program)) continue;
  console.error(`SKIPPED: the ${name} measure. To run it, install ${program}.`);
  names = names.filter((each) => each !== name);
}
demand(!values.chart || (names.includes('calls') && names.includes('http')), '--chart needs calls and http');
const broker = await startRabbit();
demand(broker, 'The benchmark needs rabbitmq-server or Docker.');

const results = {};
const faults = [];
try {
  for (const name of names) {
    console.error(`Measuring ${name}…`);
    if (name === 'faults')
      faults.push(broker.kill ? await measureFaults(broker) : 'SKIPPED: faults need rabbitmq-server.');
    else Object.assign(results, await MEASURES[name]({ url: broker.url, stacks: values.stack, rounds, seconds }));
    await stopPrograms();
  }
} catch (error) {
  // What was measured before the failure is still worth printing.
  console.log(figures(results).join('\n\n'));
  throw error;
} finally {
  await stopPrograms();
  await broker.stop();
}

const method = `${cpus().length} × ${cpus()[0].model}, Node ${process.version}; ${rounds} rounds of ${seconds} s`;
console.log(
  [method, ...(Object.keys(results).length > 0 ? [ratios(results)] : []), ...figures(results), ...faults].join('\n\n'),
);
if (values.chart) writeFileSync(values.chart, chart(results));
