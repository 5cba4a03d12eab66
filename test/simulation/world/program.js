import { Process } from './process.js';

/** A bridge or a worker as its operator sees it: a name, the process that runs it now, and the faults of any process. */
export class Program {
  process;
  #starts = 0;

  constructor(world, name, narrow) {
    this.world = world;
    this.name = name;
    this.url = `amqp://${narrow ? 'narrow' : 'full'}@broker`;
  }

  /** The process freezes. */
  stall(ms) {
    this.note(`stalls for ${ms} ms`);
    this.process.block(ms);
  }

  /** Every connection of the process is reset. */
  cut() {
    this.note('has its link cut');
    this.world.noteFault('cut', this.process);
    for (const socket of this.process.sockets) socket.cut();
  }

  /** Nothing passes for a while, on old connections or new ones, and neither end is told. */
  silence(ms) {
    this.note(`has a silent link for ${ms} ms`);
    this.world.noteFault('silence', this.process, ms);
    this.process.silentUntil = Math.max(this.process.silentUntil, this.world.now + ms);
  }

  note(text) {
    if (this.process.endedAt === Infinity) this.world.log(this.process.name, text);
  }

  /** Starts a process, and returns the connection options for the code in it. */
  spawn() {
    const host = new Process(this.world, `${this.name}#${++this.#starts}`);
    const log = (_fields, message) => host.log(`logs: ${message}`);
    this.process = host;
    this.world.lastStartAt = this.world.now;
    host.log('starts');
    return { url: this.url, logger: { warn: log, error: log } };
  }
}
