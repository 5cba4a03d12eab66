import { percentile } from './statistics.js';

const PACKAGED = [
  '@cloudamqp/amqp-client',
  '@nestjs/microservices',
  'rabbitmq-client',
  'rabbitmq-client, no acks',
  '@golevelup/nestjs-rabbitmq',
];
const OTHERS = [...PACKAGED, 'stashback + amqplib'];

export const median = (rounds, figure) =>
  percentile(
    rounds.map((round) => round[figure]),
    50,
  );

export const digits = (value) =>
  value.toLocaleString('en', value < 100 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 });

/** The median, and half of the range over the rounds as a share of it. */
function withSpread(rounds, figure) {
  const values = rounds.map((round) => round[figure]);
  const spread = (Math.max(...values) - Math.min(...values)) / 2 / median(rounds, figure);
  return `${digits(median(rounds, figure))} ±${Math.round(spread * 100)}%`;
}

const table = (head, rows) =>
  [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');

/** Each table's columns, as `[title, measure, figure]`. */
const TABLES = {
  Calls: [
    ['Lone call, median ms', 'lone', 'p50'],
    ['16 in flight, calls/s', 'calls16', 'rate'],
    ['p99 ms', 'calls16', 'p99'],
    ['128 in flight, calls/s', 'calls128', 'rate'],
    ['p99 ms', 'calls128', 'p99'],
  ],
  'CPU per call at 128 in flight': [
    ['Caller µs', 'calls128', 'caller'],
    ['Worker µs', 'calls128', 'worker'],
    ['Broker µs', 'calls128', 'broker'],
  ],
  'Quorum queue, 128 in flight': [
    ['Calls/s', 'quorum', 'rate'],
    ['p99 ms', 'quorum', 'p99'],
  ],
  'A 5 ms handler on two workers, 128 in flight': [
    ['Calls/s', 'work', 'rate'],
    ['p99 ms', 'work', 'p99'],
  ],
  HTTP: [
    ['Requests/s', 'http', 'rate'],
    ['Median ms', 'http', 'p50'],
    ['p99 ms', 'http', 'p99'],
  ],
  Gateway: [
    ['Requests/s', 'gateway', 'rate'],
    ['p99 ms', 'gateway', 'p99'],
  ],
  Stash: [
    ['Stash and unstash, pairs/s', 'stash', 'rate'],
    ['Bytes per pending callback', 'stash', 'bytes'],
  ],
  Burst: [['µs per call', 'pending', 'cost']],
  Body: [['ns per byte', 'size', 'cost']],
};

export function figures(results) {
  const measured = Object.entries(TABLES).filter(([, [[, measure]]]) => results[measure]);
  return measured.map(([title, columns]) => {
    const row = (name) => [name, ...columns.map(([, measure, figure]) => withSpread(results[measure][name], figure))];
    return table([title, ...columns.map(([head]) => head)], Object.keys(results[columns[0][1]]).map(row));
  });
}

/** `[title, measure, figure, ours, theirs]`. Of several others, the best counts. */
const RATIOS = [
  ['Calls/s, 128 in flight', 'calls128', 'rate', 'stashbridge', PACKAGED],
  ['Calls/s, 128 in flight', 'calls128', 'rate', 'stashbridge', ['floor']],
  ['Calls/s, 16 in flight', 'calls16', 'rate', 'stashbridge', PACKAGED],
  ['p99, 128 in flight', 'calls128', 'p99', 'stashbridge', PACKAGED],
  ['Median of a lone call', 'lone', 'p50', 'stashbridge', ['floor']],
  ['Calls/s, quorum queue', 'quorum', 'rate', 'stashbridge', PACKAGED],
  ['Calls/s, 5 ms handler', 'work', 'rate', 'stashbridge', ['stashbridge']],
  ['Requests/s, `rpc()` in Express', 'http', 'rate', 'stashbridge', OTHERS],
  ['Requests/s, the gateway', 'http', 'rate', 'stashbridge gateway', OTHERS],
  ['Requests/s, a plain gateway', 'gateway', 'rate', 'plain', ['bare']],
  ['Requests/s, with tokens', 'gateway', 'rate', 'tokens', ['plain']],
  ['Requests/s, the production config', 'gateway', 'rate', 'production', ['plain']],
  ['Requests/s, with idempotency keys', 'gateway', 'rate', 'keys', ['plain']],
];

export function ratios(results) {
  const rows = RATIOS.flatMap(([title, measure, figure, ours, theirs]) => {
    const sign = figure === 'rate' ? 1 : -1;
    const of = (name) => median(results[measure][name], figure);
    const [best] = theirs.filter((name) => results[measure]?.[name]).sort((a, b) => sign * (of(b) - of(a)));
    const ratio = (name) => (results[measure][name] ? `${(of(name) / of(best)).toFixed(2)}×` : '');
    return best ? [[title, best, ratio(ours), ratio(`${ours}, pack`)]] : [];
  });
  return table(['Measure', 'Against', 'Defaults', '`pack: true`'], rows);
}
