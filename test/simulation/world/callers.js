import { Program } from './program.js';

/** A stashbridge bridge. Each of its four kinds of call returns the record of its request. */
export class BridgeProgram extends Program {
  #code;
  #longCalls;

  constructor(world, name, { narrow, ...options }) {
    super(world, name, narrow);
    const basics = this.spawn();
    const ended = new Set();
    this.timeout = options.timeout ?? 5000;
    this.#code = world.code.bridge(this.process.globals);
    this.bridge = new this.#code.Bridge({ ...basics, ...(narrow && { replies: 'direct' }), ...options });
    this.bridge.on('breaker', ({ target, state }) => {
      this.process.log(`has its breaker for ${target} ${state}`);
      world.events.emit('breaker', { host: this.process, queue: target, state });
    });
    this.bridge.on('call', ({ correlationId, target, error, duration }) => {
      world.events.emit('callEnded', { host: this.process, queue: target, error, duration });
      if (correlationId && ended.has(correlationId)) world.errors.push(new Error(`call ${correlationId} ended twice`));
      ended.add(correlationId);
    });
  }

  call(wanted) {
    return this.#make('call', wanted, async (...args) => [await this.bridge.call(...args)]);
  }

  /** Its node crashes: the link is cut, and the reply queue no longer answers. */
  strand() {
    this.world.broker.strandRepliesOf(this.process.name);
    this.cut();
  }

  send(wanted) {
    return this.#make('send', wanted, (...args) => this.bridge.send(...args).then(() => []));
  }

  stream(wanted) {
    return this.#make('stream', wanted, async (...args) => {
      const items = [];
      for await (const item of this.bridge.stream(...args)) items.push(item);
      return items;
    });
  }

  long(wanted) {
    const { Bridge, LongCalls, createMemoryStore } = this.#code;
    return this.#make('long', wanted, async (target, body, options) => {
      this.#longCalls ??= new LongCalls(Bridge.coreOf('long', this.bridge), createMemoryStore(), true);
      const deadline = this.process.globals.Date.now() + options.timeout;
      const accepted = { route: target, owner: '', deadline, retention: 60_000 };
      const long = await this.#longCalls.start({ target, body, options, headers: {} }, accepted);
      const ending = await this.#longCalls.ending(long);
      if (ending instanceof Error) throw ending;
      return [JSON.parse(ending.body)];
    });
  }

  #make(kind, { timeout = this.timeout, priority, persistent, idempotent, ...wanted } = {}, start) {
    const host = this.process;
    const request = this.world.addRequest({ ...wanted, kind, timeout, persistent, idempotent, caller: host });
    const end = (outcome, details) => {
      Object.assign(request, { outcome, endedAt: host.now, wokeAt: host.busyUntil }, details);
      host.log(`ends ${request.id}: ${outcome}`);
      this.world.events.emit('ended', request);
    };
    host.at(this.world.now, 'read', () => {
      request.startedAt = host.now;
      host.log(`starts ${kind} ${request.id}`);
      const { exchange, queue } = request;
      start(
        exchange ? { exchange, routingKey: queue } : queue,
        { id: request.id },
        { timeout, priority, persistent, idempotent },
      ).then(
        (replies) => end('ok', { replies }),
        (error) => {
          if (!error.code) this.world.errors.push(error);
          end(error.code ?? 'error', { error });
        },
      );
    });
    return request;
  }
}

/** A caller that uses no stashbridge. It has no deadline, and gives every request the correlation id `1`. */
export class ForeignCaller {
  constructor(world, name) {
    this.world = world;
    this.name = name;
    this.replyTo = `${name}.replies`;
    world.broker.collect(this.replyTo, ({ body }) => {
      const { id } = JSON.parse(body);
      world.log(name, `gets ${id ? `a reply to ${id}` : body}`);
      world.requests.get(id)?.replies.push({ id });
    });
  }

  /** Publishes `copies` requests that are equal in every byte, `gap` ms apart. They share one record. */
  call({ copies = 1, gap = 0, ...wanted } = {}) {
    const { world, replyTo } = this;
    const request = world.addRequest({ ...wanted, kind: 'foreign', copies: 0, outcome: 'ok', startedAt: world.now });
    const { id, queue, persistent } = request;
    const message = { body: Buffer.from(JSON.stringify({ id })), contentType: 'application/json', correlationId: '1' };
    const publish = () => {
      request.endedAt = world.now;
      if (!world.broker.up) return;
      request.copies++;
      world.log(this.name, `publishes ${id}`);
      world.broker.publish('', queue, { ...message, replyTo, persistent }, this.name);
    };
    for (let index = 0; index < copies; index++) world.at(world.now + index * gap, publish);
    return request;
  }
}
