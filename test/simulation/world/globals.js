import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { createRequire } from 'node:module';

const realRequire = createRequire(import.meta.url);
const EPOCH = Date.UTC(2030, 0, 1);
const storage = new AsyncLocalStorage();

/** Every real storage slows every promise from then on, so those of all processes share one. */
class SharedStorage {
  run(store, run, ...args) {
    return storage.run({ owner: this, store, outer: storage.getStore() }, run, ...args);
  }

  exit(run, ...args) {
    return this.run(undefined, run, ...args);
  }

  getStore() {
    let entry = storage.getStore();
    while (entry && entry.owner !== this) entry = entry.outer;
    return entry?.store;
  }

  disable() {}
}

/** A timeout, an interval or an immediate. A simulated process never ends for lack of work, so `ref` changes nothing. */
class Timer {
  #context = new AsyncResource('Timer');
  #referenced = true;
  #cleared = false;
  #event;

  constructor(host, kind, run, delay, args) {
    this.host = host;
    this.kind = kind;
    this.run = () => run(...args);
    this.delay = delay >= 1 && delay < 2 ** 31 ? Math.trunc(delay) : 1;
    this.refresh();
  }

  refresh() {
    const { host, kind } = this;
    if (this.#cleared) return this;
    host.clock.cancel(this.#event);
    const fire = () => {
      if (this.#cleared || event !== this.#event) return;
      if (kind === 'interval') this.refresh();
      this.#context.runInAsyncScope(host.guard, host, this.run);
    };
    const event =
      kind === 'immediate' ? host.at(host.clock.now, 'immediate', fire) : host.at(host.now + this.delay, 'timer', fire);
    this.#event = event;
    return this;
  }

  clear() {
    this.#cleared = true;
    this.host.clock.cancel(this.#event);
  }

  ref() {
    this.#referenced = true;
    return this;
  }

  unref() {
    this.#referenced = false;
    return this;
  }

  hasRef() {
    return this.#referenced;
  }
}

function promisedTimers({ setTimeout, setImmediate }) {
  const sleep = (ms, value, { signal } = {}) =>
    new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const abort = () => reject(signal.reason);
      signal?.addEventListener('abort', abort);
      setTimeout(() => {
        signal?.removeEventListener('abort', abort);
        resolve(value);
      }, ms);
    });
  const nextTurn = (value) => new Promise((resolve) => setImmediate(resolve, value));
  return { setTimeout: sleep, setImmediate: nextTurn, scheduler: { wait: sleep, yield: nextTurn } };
}

/** What the production code sees of Node in one simulated process. */
export function globalsOf(host) {
  const { random, clock } = host;
  const startedAt = clock.now;
  const wallClock = () => EPOCH + Math.floor(host.now);
  const clear = (timer) => timer?.clear();
  const timers = {
    setTimeout: (run, delay, ...args) => new Timer(host, 'timeout', run, delay, args),
    setInterval: (run, delay, ...args) => new Timer(host, 'interval', run, delay, args),
    setImmediate: (run, ...args) => new Timer(host, 'immediate', run, 0, args),
    clearTimeout: clear,
    clearInterval: clear,
    clearImmediate: clear,
  };
  const modules = {
    'node:timers': timers,
    'node:timers/promises': promisedTimers(timers),
    'node:async_hooks': { AsyncResource, AsyncLocalStorage: SharedStorage },
    'node:crypto': { createHash: realRequire('node:crypto').createHash, randomUUID: random.uuid },
    // The uuid package asks for it by this name.
    crypto: { randomUUID: random.uuid },
  };
  return {
    ...timers,
    // Copies of the package in one process share their state through this.
    globalThis: {},
    performance: { timeOrigin: EPOCH + startedAt, now: () => host.now - startedAt },
    Date: new Proxy(Date, {
      get: (_date, name) => (name === 'now' ? wallClock : Date[name]),
      construct: (_date, args) => (args.length > 0 ? new Date(...args) : new Date(wallClock())),
    }),
    Math: Object.create(Math, { random: { value: random.next } }),
    process: Object.assign(host.events, {
      pid: random.integer(2, 60_000),
      platform: 'linux',
      env: {},
      nextTick(run, ...args) {
        const context = new AsyncResource('Tick');
        clock.ticks.push(() => context.runInAsyncScope(host.guard, host, () => run(...args)));
      },
      kill: (_pid, signal = 'SIGTERM') => host.raise(signal),
      exit: (code) => host.exit(code),
    }),
    require: (name) => modules[name] ?? realRequire(name),
  };
}
