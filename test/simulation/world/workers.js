import { PlannedError } from './process.js';
import { Program } from './program.js';

/** The ways in which a poison request ends its process. */
export const POISONS = {
  throw: (host) => host.crash(new PlannedError('thrown')),
  reject: (host) => host.crash(new PlannedError('rejected'), 'unhandledRejection'),
  exit: (host) => host.exit(1),
  'out of memory': (host) => host.die('out of memory'),
};

function sleepUnlessAborted(host, ms, signal) {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    signal.addEventListener('abort', () => reject(signal.reason));
    host.sleep(ms).then(resolve);
  });
}

/** Does what a request asks of its handler, and records the run. */
async function perform(host, { id }, time, ctx) {
  const { world } = host;
  const request = world.requests.get(id);
  const run = { process: host.name, host, startedAt: host.now, endedAt: undefined, remaining: ctx?.remaining() };
  const fails = request.failsOnce && request.runs.length === 0;
  const ms = time(request);
  host.act(() => request.runs.push(run) && world.events.emit('ran', request, run));
  host.log(`runs ${id}`);
  if (request.leaks) host.globals.setTimeout(() => POISONS[request.leaks](host));
  run.watches = request.watches && ctx !== undefined;
  try {
    if (run.watches) await sleepUnlessAborted(host, ms, ctx.signal);
    else if (ms > 0) await host.sleep(ms);
  } finally {
    host.act(() => world.events.emit('woke', request, run));
  }
  if (fails) throw new Error('a passing failure');
  if (request.blocks) {
    host.log(`is blocked by ${id} for ${request.blocks} ms`);
    host.block(request.blocks);
  }
  if (request.poison) {
    await new Promise(() =>
      host.globals.setTimeout(() => {
        host.log(`is poisoned by ${id}`);
        host.act(() => request.deaths++);
        host.killer = request;
        POISONS[request.poison](host);
      }),
    );
  }
  host.log(`finishes ${id}`);
  host.act(() => {
    run.endedAt = world.now;
  });
  return { id };
}

async function* streamOf(host, body, time) {
  yield { id: body.id };
  yield await perform(host, body, time);
}

/** A stashbridge worker, which a supervisor starts again whenever it ends. */
export class WorkerProgram extends Program {
  #workers;
  #options;

  /**
   * `queues` has the options of each queue's handler; one with a `size` is a batch handler, and one with `ownCopy` runs
   * in a second copy of the package. `time` gives a run's
   * milliseconds. With `graceOnSignal`, the app listens for SIGTERM and closes. With `survives`, it listens for
   * uncaught errors and goes on. The rest goes to the worker.
   */
  constructor(
    world,
    name,
    { narrow, queues = { work: {} }, time, restartAfter = 500, graceOnSignal, survives, ...connection },
  ) {
    super(world, name, narrow);
    this.#options = {
      narrow,
      queues,
      time: time ?? (({ ms }) => ms),
      restartAfter,
      graceOnSignal,
      survives,
      connection,
    };
    for (const [queue, options] of Object.entries(queues)) world.addQueue(queue, { ...options, narrow });
    this.#start();
  }

  signal(name = 'SIGTERM') {
    this.note(`gets ${name}`);
    this.world.noteFault(name === 'SIGKILL' ? 'kill' : 'signal', this.process, this.#options.graceOnSignal);
    this.process.signal(name);
  }

  kill() {
    this.signal('SIGKILL');
  }

  /** An uncaught error that belongs to no request. */
  crash() {
    const host = this.process;
    this.note('crashes');
    this.world.noteFault('crash', host);
    host.at(this.world.now, 'timer', () => host.crash(new PlannedError('unrelated')));
  }

  /** The app closes its worker and then exits. */
  close(grace) {
    const host = this.process;
    const workers = this.#workers;
    this.note(`closes with a grace of ${grace ?? 'default'} ms`);
    this.world.noteFault('close', host, grace);
    host.at(this.world.now, 'timer', () =>
      Promise.all(workers.map((worker) => worker.close({ grace }))).then(() => host.exit(0)),
    );
  }

  #start() {
    const { narrow, queues, time, restartAfter, graceOnSignal, survives, connection } = this.#options;
    const { world } = this;
    const basics = this.spawn();
    const host = this.process;
    const newWorker = () => new (world.code.worker(host.globals).Worker)({ ...basics, ...connection });
    const workers = [newWorker()];
    const runOne = (body, ctx) =>
      (world.requests.get(body.id).kind === 'stream' ? streamOf : perform)(host, body, time, ctx);
    const runBatch = (bodies) => Promise.all(bodies.map((body) => perform(host, body, time).catch((error) => error)));
    for (const [queue, { ownCopy, ...given }] of Object.entries(queues)) {
      const options = { ...given, declare: !narrow };
      const worker = ownCopy ? workers[workers.push(newWorker()) - 1] : workers[0];
      if (options.size) worker.handleBatch(queue, runBatch, options);
      else worker.handle(queue, runOne, options);
    }
    if (graceOnSignal !== undefined) host.events.on('SIGTERM', () => this.close(graceOnSignal));
    for (const event of survives ? ['uncaughtException', 'unhandledRejection'] : []) {
      host.events.on(event, () => host.log('survives an uncaught error'));
    }
    host.onEnd = () => world.at(world.now + restartAfter, () => this.#start());
    for (const worker of workers) worker.start().catch((error) => error.code === 'CLOSED' || host.crash(error));
    this.#workers = workers;
  }
}

/** A worker as in RabbitMQ's tutorial, which knows nothing of deadlines or cancellation. It reconnects after a second. */
export class ForeignWorker extends Program {
  constructor(world, name, { queue = 'work', concurrency = 1, time = ({ ms }) => ms }) {
    super(world, name, false);
    world.addQueue(queue, {});
    this.spawn();
    this.#serve(queue, concurrency, time);
  }

  async #serve(queue, prefetch, time) {
    const host = this.process;
    for (; ; await host.sleep(1000)) {
      await new Promise((onClose) => {
        const options = { heartbeat: 60, signal: new AbortController().signal, onClose };
        const consume = (channel) =>
          channel.consume(queue, { prefetch }, async ({ body, replyTo, correlationId, tag }) => {
            const reply = Buffer.from(JSON.stringify(await perform(host, JSON.parse(body), time)));
            if (replyTo) channel.publish('', replyTo, { body: reply, correlationId, contentType: 'application/json' });
            channel.ack(tag, false);
          });
        host.globals
          .connect(new URL(this.url), options, Error)
          .then((connection) => connection.openChannel())
          .then(consume)
          .catch(onClose);
      });
    }
  }
}
