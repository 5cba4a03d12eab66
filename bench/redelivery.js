// npm run bench:redelivery -- [--messages 3000]: how fast a backlog drains when it is redelivered, and when it is not.
import { once } from 'node:events';
import { cpus } from 'node:os';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import amqplib from 'amqplib';
import { createWorker } from 'stashbridge';
import { launch, until } from '../test/support/processes.js';
import { startRabbit } from '../test/support/rabbitmq.js';

/** The second may declare nothing, so it has no ledger. */
const ACCOUNTS = { full: 'guest', narrow: 'limited' };
const DRAIN_TIMEOUT = 600_000;

/** Comparable between processes. */
const now = () => performance.timeOrigin + performance.now();

/** A worker process. It does the jobs that its parent names, and stays warm from one backlog to the next. */
function serve() {
  let worker;
  let progress;
  const jobs = {
    async start({ url, queue, concurrency }) {
      progress = { runs: 0, redeliveries: 0, from: Infinity, to: 0 };
      const handler = (_body, { redelivered }) => {
        progress.to = now();
        if (progress.runs++ === 0) progress.from = Math.min(progress.from, progress.to);
        if (redelivered) progress.redeliveries++;
      };
      worker = createWorker({ url }).handle(queue, handler, { concurrency });
      await worker.start();
      // Connecting is not timed, but whatever holds up the first run is.
      progress.from = Math.min(progress.from, now());
    },
    progress: () => progress,
    close: () => worker.close(),
  };
  process.on('message', async ({ job, setup }) => process.send({ result: await jobs[job](setup) }));
}

async function ask(program, job, setup) {
  program.child.send({ job, setup });
  const answer = await Promise.race([once(program.child, 'message'), program.exited]);
  if (!Array.isArray(answer)) throw new Error(`A worker ended with ${answer}:\n${program.stderr}`);
  return answer[0].result;
}

async function fill(connection, queue, { messages, redelivered }) {
  const channel = await connection.createConfirmChannel();
  await channel.assertQueue(queue);
  for (let n = 0; n < messages; n++) {
    const properties = { persistent: true, contentType: 'application/json', messageId: crypto.randomUUID() };
    channel.sendToQueue(queue, Buffer.from(JSON.stringify({ n })), properties);
  }
  await channel.waitForConfirms();
  if (redelivered) {
    let taken = 0;
    await channel.consume(queue, () => taken++);
    await until(() => taken === messages, DRAIN_TIMEOUT);
  }
  // Whatever the channel has taken goes back, marked as redelivered.
  await channel.close();
}

/** Resolves to messages a second. */
async function drain(connection, programs, { url, concurrency, messages, redelivered }) {
  const queue = `open.backlog.${crypto.randomUUID()}`;
  const askAll = (job, setup) => Promise.all(programs.map((program) => ask(program, job, setup)));
  const channel = await connection.createChannel();
  await fill(connection, queue, { messages, redelivered });
  await until(async () => (await channel.checkQueue(queue)).messageCount === messages);

  let reports;
  const all = (name) => reports.map((report) => report[name] ?? Infinity);
  const total = (name) => all(name).reduce((sum, value) => sum + value);
  await askAll('start', { url, queue, concurrency });
  await until(async () => {
    reports = await askAll('progress');
    return total('runs') >= messages;
  }, DRAIN_TIMEOUT);
  await askAll('close');
  await channel.deleteQueue(queue);
  await channel.close();
  if (total('runs') !== messages || total('redeliveries') !== (redelivered ? messages : 0)) {
    throw new Error(`${messages} messages had ${total('runs')} runs, ${total('redeliveries')} of them redelivered.`);
  }
  return (messages * 1000) / (Math.max(...all('to')) - Math.min(...all('from')));
}

async function compare(connection, programs, setup) {
  const rates = [];
  for (const redelivered of [false, true]) {
    // The first backlog only warms the workers up.
    await drain(connection, programs, { ...setup, redelivered });
    rates.push(await drain(connection, programs, { ...setup, redelivered }));
  }
  const [first, again] = rates;
  return [...rates.map((rate) => Math.round(rate).toLocaleString('en')), (again / first).toFixed(2)];
}

async function measure(messages) {
  const broker = await startRabbit();
  if (!broker) throw new Error('The benchmark needs rabbitmq-server or Docker.');
  const programs = [1, 2].map(() =>
    launch(process.execPath, [fileURLToPath(import.meta.url), '--worker'], { ipc: true }),
  );
  const row = (...cells) => console.log(`| ${cells.join(' | ')} |`);
  try {
    const connection = await amqplib.connect(broker.url, { noDelay: true });
    console.log(`${cpus().length} × ${cpus()[0].model}, Node ${process.version}; ${messages} persistent messages\n`);
    row('Account', 'Workers', 'Concurrency', 'First deliveries/s', 'Redeliveries/s', 'Ratio');
    row(...Array(6).fill('---'));
    for (const [account, user] of Object.entries(ACCOUNTS)) {
      const url = broker.url.replace('//', `//${user}:${user}@`);
      for (const workers of [1, 2]) {
        for (const concurrency of [1, 100]) {
          const figures = await compare(connection, programs.slice(0, workers), { url, concurrency, messages });
          row(account, workers, concurrency, ...figures);
        }
      }
    }
    await connection.close();
  } finally {
    await Promise.all(programs.map((program) => program.stop()));
    await broker.stop();
  }
}

const { values } = parseArgs({
  options: { messages: { type: 'string', default: '3000' }, worker: { type: 'boolean' } },
});
if (values.worker) serve();
else if (/^[1-9]\d*$/.test(values.messages)) await measure(Number(values.messages));
else {
  console.error('--messages takes a whole number above 0');
  process.exit(2);
}
