import { EventEmitter } from 'node:events';
import { globalsOf } from './globals.js';
import { connect } from './network.js';
import { randomFor } from './random.js';

/** The order in which a woken event loop gets to what has piled up. It reads its sockets late. */
const PHASES = ['immediate', 'timer', 'read', 'signal'];

/** An error that the simulation throws on purpose. Any other uncaught error is a bug in the code under test. */
export class PlannedError extends Error {}

/** One Node process: its event loop, its sockets, and the ways in which it ends. */
export class Process {
  /** False once it may run and write nothing more. */
  alive = true;
  endedAt = Infinity;
  /** The code sees this as `process`. */
  events = new EventEmitter();
  sockets = new Set();
  /** Nothing passes between it and the broker before this time. */
  silentUntil = 0;
  busyUntil = 0;
  /** What ended it, unless it stopped in an orderly way: `kill`, `crash`, or the record of a poison request. */
  killer;
  onEnd = () => {};
  #held;
  #exiting = false;

  constructor(world, name) {
    this.world = world;
    this.clock = world.clock;
    this.name = name;
    this.random = randomFor(`${world.seed} ${name}`);
    this.latency = world.latency * (0.5 + this.random.next());
    this.globals = { ...globalsOf(this), connect: (...args) => connect(this, ...args) };
  }

  /** Blocking takes no real time, so the code that follows it runs at once, with a clock that is ahead of the world's. */
  get now() {
    return Math.max(this.clock.now, this.busyUntil);
  }

  /** Does something that others can see, once the world has caught up with this process, unless it is killed first. */
  act(run) {
    if (!this.alive) return;
    const { now } = this;
    if (now === this.clock.now) run();
    else this.clock.at(now, () => this.endedAt === Infinity && run());
  }

  log(text) {
    this.act(() => this.world.log(this.name, text));
  }

  /** Runs a callback on the event loop, at this time or when the loop is free again. */
  at(time, phase, run) {
    return this.clock.at(time, () => {
      if (this.#held) this.#held.push({ phase, run });
      else this.guard(run);
    });
  }

  sleep(ms) {
    return new Promise((resolve) => this.globals.setTimeout(resolve, ms));
  }

  guard(run) {
    if (!this.alive) return;
    try {
      run();
    } catch (error) {
      this.crash(error);
    }
  }

  block(ms) {
    const until = this.now + ms;
    this.world.noteFault('stall', this, ms, this.now);
    this.busyUntil = until;
    this.#held ??= [];
    this.clock.at(until, () => {
      if (this.busyUntil > until || !this.#held) return;
      const held = this.#held.sort((a, b) => PHASES.indexOf(a.phase) - PHASES.indexOf(b.phase));
      this.#held = undefined;
      for (const { phase, run } of held) this.at(until, phase, run);
    });
  }

  /** A signal from outside. Without a listener it needs no event loop to end the process. */
  signal(name) {
    if (this.events.listenerCount(name) === 0) this.#end(name);
    else this.at(this.clock.now, 'signal', () => this.events.emit(name, name));
  }

  /** A signal from the process itself. */
  raise(name) {
    if (this.events.listenerCount(name) === 0) this.die(name);
    else this.signal(name);
  }

  crash(error, origin = 'uncaughtException') {
    if (!(error instanceof PlannedError)) this.world.errors.push(error);
    if (origin === 'unhandledRejection' && this.events.emit(origin, error)) return;
    this.events.emit('uncaughtExceptionMonitor', error, origin);
    if (this.events.emit('uncaughtException', error, origin)) return;
    this.killer ??= 'crash';
    this.exit(1);
  }

  exit(code = this.events.exitCode ?? 0) {
    if (this.alive && !this.#exiting) {
      this.#exiting = true;
      this.events.exitCode = code;
      this.events.emit('exit', code);
    }
    this.die(`exit code ${code}`);
  }

  /** Ends without running any listener. */
  die(cause) {
    this.act(() => this.#end(cause));
    this.alive = false;
  }

  #end(cause) {
    if (this.endedAt < Infinity) return;
    if (cause === 'SIGKILL') this.killer = 'kill';
    this.alive = false;
    this.endedAt = this.clock.now;
    this.world.log(this.name, `ended: ${cause}`);
    for (const socket of this.sockets) socket.hangUp();
    this.onEnd();
  }
}
