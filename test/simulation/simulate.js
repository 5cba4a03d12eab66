import { parseArgs } from 'node:util';
import { runSeed } from './seed.js';
import { loadCode } from './world/bundle.js';

const { values } = parseArgs({
  options: {
    seed: { type: 'string' },
    seeds: { type: 'string', default: '1000' },
    from: { type: 'string', default: '1' },
    source: { type: 'string' },
    'no-shedding': { type: 'boolean' },
    unprotected: { type: 'boolean' },
    verbose: { type: 'boolean' },
  },
});
const code = await loadCode(values.source);
const options = { shedding: !values['no-shedding'], verbose: values.verbose };

async function replay(seed) {
  const { plan, world, unprotected, failures } = await runSeed(code, seed, options);
  const { traffic, faults, afterwards, ...setup } = plan;
  console.log(JSON.stringify(setup));
  for (const [index, request] of [...traffic, ...afterwards].entries()) {
    console.log(`r${index + 1} ${JSON.stringify(request)}`);
  }
  for (const fault of faults) console.log(`fault ${JSON.stringify(fault)}`);
  console.log((values.unprotected ? unprotected : world).history.join('\n'));
  for (const [kind, details] of failures) console.log(`FAILED ${kind}: ${details}`);
  return failures.size === 0;
}

async function survey(from, count) {
  const startedAt = performance.now();
  const checks = new Map();
  let failed = 0;
  for (let seed = from; seed < from + count; seed++) {
    const { applied, failures } = await runSeed(code, seed, options);
    if (failures.size > 0) failed++;
    for (const name of applied) {
      if (!checks.has(name)) checks.set(name, { applied: 0, seeds: [] });
      checks.get(name).applied++;
      if (failures.has(name)) checks.get(name).seeds.push(seed);
    }
  }
  const each = (performance.now() - startedAt) / count;
  console.log(`${failed} of ${count} seeds failed (${each.toFixed(1)} ms a seed)\napplied  failed  check`);
  for (const [name, { applied, seeds }] of [...checks].sort(([, a], [, b]) => b.applied - a.applied)) {
    const examples = seeds.length > 0 ? `: ${seeds.slice(0, 12).join(' ')}` : '';
    console.log(`${String(applied).padStart(7)} ${String(seeds.length).padStart(7)}  ${name}${examples}`);
  }
  return failed === 0;
}

const passed = await (values.seed ? replay(Number(values.seed)) : survey(Number(values.from), Number(values.seeds)));
process.exitCode = passed ? 0 : 1;
