import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { BaseRpcExceptionFilter, Ctx, Payload, RpcException, Server } from '@nestjs/microservices';
import { Exclude } from 'class-transformer';
import { IsInt } from 'class-validator';
import {
  catchError,
  concatMap,
  finalize,
  from,
  interval,
  filter as keepIf,
  map,
  NEVER,
  Observable,
  of,
  retry,
  throwError,
  timeout,
} from 'rxjs';
import { BridgeError, createWorker, defineContract, ReplyError, reply } from 'stashbridge';
import { results as fetchResults, rpc as fetchRpc } from 'stashbridge/fetch';
import ts from 'typescript5';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { Bridge } from '../../src/bridge/bridge.js';
import { OneReply } from '../../src/bridge/replies/one-reply.js';
import { keyed } from '../support/long-calls.js';
import { projectOnNest } from '../support/nest-versions.js';

const options = { url: 'memory://', logger: false };
let queues = 0;
const newQueue = () => `nestjs.queue.${++queues}`;

function deferred() {
  const result = {};
  result.promise = new Promise((resolve) => Object.assign(result, { resolve }));
  return result;
}

const [GIVE_UP, DEADLINE] = [100, 1000];

function stopClock() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'performance', 'Date'] });
  onTestFinished(() => vi.useRealTimers());
}

/** Applies decorators as TypeScript's output does: those of methods by name, then that of the class. */
function decorate(Class, classDecorator, methods = {}) {
  for (const [name, decorators] of Object.entries(methods)) {
    for (const each of [decorators].flat()) {
      each(Class.prototype, name, Object.getOwnPropertyDescriptor(Class.prototype, name));
    }
  }
  classDecorator?.(Class);
  return Class;
}

describe.each([11, 12])('Nest %i', (major) => {
  let root, nest, common, Handle, StashbridgeModule;
  beforeAll(async () => {
    root = projectOnNest(major);
    nest = await import(join(root, 'entry.js'));
    ({ common, Handle, StashbridgeModule } = nest);
  });
  afterAll(() => rmSync(root, { recursive: true }));

  const moduleOf = (metadata) => decorate(class {}, common.Module(metadata));
  const appModule = ({ bridge = StashbridgeModule.forRoot(options), imports = [], ...rest }) =>
    moduleOf({ imports: [bridge, ...imports], ...rest });
  const quiet = { logger: false, abortOnError: false };

  async function start(metadata) {
    const app = await nest.core.NestFactory.createApplicationContext(appModule(metadata), quiet);
    // On a stopped clock, the grace for a failed test's handler would never run out.
    onTestFinished(() => vi.useRealTimers() && app.close());
    return { app, bridge: app.get(nest.BRIDGE) };
  }

  const handlerOf = (target, run, classDecorator) =>
    decorate(
      class Service {
        run(...args) {
          return run(...args);
        }
      },
      classDecorator,
      { run: Handle(target) },
    );

  test('the app runs on that version', () => {
    const { version } = JSON.parse(readFileSync(join(root, 'node_modules/@nestjs/core/package.json'), 'utf8'));
    expect(Number.parseInt(version, 10)).toBe(major);
  });

  test('methods of providers and controllers answer, with inherited ones, overrides and aliases', async () => {
    const [inherited, overridden, replaced, own, controlled] = Array.from({ length: 5 }, newQueue);
    class Base {
      a() {
        return this.name;
      }
      b() {}
      c() {}
    }
    class Child extends Base {
      name = 'child';
      b() {
        return 'b';
      }
      c() {
        return of('first', 'last');
      }
    }
    decorate(Base, undefined, { a: Handle(inherited), b: Handle(overridden), c: Handle(replaced) });
    decorate(Child, undefined, { c: Handle(own) });
    const { bridge } = await start({
      providers: [Child, { provide: 'alias', useExisting: Child }, { provide: 'nothing', useValue: null }],
      controllers: [handlerOf(controlled, (n) => n + 1, common.Controller())],
    });
    const replies = await Promise.all([inherited, overridden, own, controlled].map((queue) => bridge.call(queue, 1)));
    expect(replies).toEqual(['child', 'b', 'last', 2]);
    await expect(bridge.call(replaced)).rejects.toMatchObject({ code: 'NO_ROUTE' });
  });

  test('the injected worker takes middleware, and reports its health and its metrics', async () => {
    const queue = newQueue();
    class Setup {
      constructor(worker) {
        worker.use(async (_body, _ctx, next) => `${await next()}!`);
      }
    }
    nest.InjectWorker()(Setup, undefined, 0);
    const { app, bridge } = await start({ providers: [Setup, handlerOf(queue, () => 'hello')] });
    expect(await bridge.call(queue)).toBe('hello!');
    expect(app.get(nest.WORKER).health().ready).toBe(true);
    expect(app.get(nest.WORKER).registry).toBe(bridge.registry);
    expect(await bridge.registry.metrics()).toContain('stashbridge_worker_connected 1');
  });

  test('the injected worker connects only if it has been given a handler', async () => {
    const idle = await start({});
    expect(idle.app.get(nest.WORKER).health().connected).toBe(false);
    expect(await idle.bridge.registry.metrics()).not.toContain('stashbridge_worker_connected');
    const queue = newQueue();
    const useFactory = (worker) => void worker.handle(queue, () => 'by hand');
    const { bridge } = await start({ providers: [{ provide: 'setup', useFactory, inject: [nest.WORKER] }] });
    expect(await bridge.call(queue)).toBe('by hand');
  });

  test('a contract checks the body', async () => {
    const contract = defineContract(newQueue(), { request: z.number(), reply: z.number() });
    const { bridge } = await start({ providers: [handlerOf(contract, (n) => n * 2)] });
    expect(await bridge.call(contract, 4)).toBe(8);
    await expect(bridge.call(contract.target, 'four')).rejects.toMatchObject({ status: 400 });
  });

  test('an HttpException keeps its status and its own body, also from a generator', async () => {
    const [plain, streaming] = [newQueue(), newQueue()];
    const { bridge } = await start({
      providers: [
        handlerOf(plain, () => Promise.reject(new common.BadRequestException(['too short']))),
        handlerOf(streaming, async function* () {
          yield 1;
          throw new common.GoneException('No more');
        }),
      ],
    });
    await expect(bridge.call(plain)).rejects.toMatchObject({
      remote: { status: 400, data: { message: ['too short'] } },
    });
    const items = bridge.stream(streaming);
    expect((await items.next()).value).toBe(1);
    await expect(items.next()).rejects.toMatchObject({ remote: { status: 410, message: 'No more' } });
  });

  test('a handler that cannot run stops the start, with an error that names it', async () => {
    const scoped = (scope) => handlerOf(newQueue(), () => 1, common.Injectable({ scope }));
    await expect(start({ providers: [scoped(common.Scope.TRANSIENT)] })).rejects.toThrow(/Service.run.*transient/);
    const queue = newQueue();
    const providers = [handlerOf(queue, () => 1), handlerOf(queue, () => 2)];
    await expect(start({ providers })).rejects.toThrow(/Service.run.*already has a handler/);
  });

  /** Compiles the manual's example that exports this class, as an app's build would. */
  async function recipe(name) {
    const blocks = readFileSync('docs/nestjs.md', 'utf8').split(/```(?:ts)?/);
    const source = blocks.find((block) => block.includes(`export class ${name} `));
    const compilerOptions = { target: 'es2022', experimentalDecorators: true, emitDecoratorMetadata: true };
    const file = join(root, `${name}.js`);
    writeFileSync(file, ts.transpile(source.replace('stashbridge/nestjs', './entry.js'), compilerOptions));
    return (await import(file))[name];
  }

  const serviceOf = (run, methodDecorators, classDecorator) =>
    decorate(
      class Service {
        run(...args) {
          return run.apply(this, args);
        }
      },
      classDecorator,
      { run: methodDecorators },
    );
  const denying = () =>
    class {
      canActivate() {
        return false;
      }
    };
  const outcome = (call) => call.catch(({ status }) => status);

  test("the manual's guard gives a 403 and its pipe a 400, however the class is provided", async () => {
    const Refunds = await recipe('Refunds');
    for (const provider of [
      Refunds,
      { provide: 'a', useClass: Refunds },
      { provide: 'b', useFactory: () => new Refunds() },
    ]) {
      const { app, bridge } = await start({ providers: [provider] });
      const refund = (cents, role) =>
        outcome(bridge.call('refunds.create', { cents }, { headers: { 'x-role': role } }));
      expect([await refund(5, 'staff'), await refund(5, 'guest'), await refund('five', 'staff')]).toEqual([
        { refunded: 5 },
        403,
        400,
      ]);
      await app.get(nest.WORKER).close();
    }
  });

  test('an override keeps the guards of the handler that it inherits', async () => {
    const queue = newQueue();
    class Child extends serviceOf(() => 1, [Handle(queue), common.UseGuards(denying())]) {
      run() {}
    }
    decorate(Child, undefined, { run: common.UseGuards({ canActivate: () => true }) });
    expect(await outcome((await start({ providers: [Child] })).bridge.call(queue))).toBe(403);
  });

  test('the serializer hides a field in a value, a list, a reply(), an Observable and a stream', async () => {
    class User {
      name = 'Ada';
      password = 'secret';
    }
    Exclude()(User.prototype, 'password');
    const results = {
      value: () => new User(),
      list: () => [new User()],
      reply: () => reply(new User(), { status: 201 }),
      observable: () => of(1, new User()),
      async *stream() {
        yield new User();
        yield new User();
      },
    };
    const queue = newQueue();
    const Service = handlerOf(
      queue,
      (kind) => results[kind](),
      common.UseInterceptors(common.ClassSerializerInterceptor),
    );
    const { bridge } = await start({ providers: [Service] });
    const ada = { name: 'Ada' };
    expect(await Promise.all(Object.keys(results).map((kind) => bridge.call(queue, kind)))).toEqual([
      ada,
      [ada],
      ada,
      ada,
      [ada, ada],
    ]);
  });

  test('an intercepted generator without an end waits for its reader, and stops with it', async () => {
    const [queue, stopped] = [newQueue(), deferred()];
    async function* count() {
      try {
        for (let n = 1; ; n++) yield n;
      } finally {
        stopped.resolve();
      }
    }
    const double = { intercept: (_context, next) => next.handle().pipe(map((n) => n * 2)) };
    const { bridge } = await start({ providers: [handlerOf(queue, count, common.UseInterceptors(double))] });
    const seen = [];
    for await (const n of bridge.stream(queue)) if (seen.push(n) === 3) break;
    await stopped.promise;
    expect(seen).toEqual([2, 4, 6]);
  });

  test("a filter answers, throws or lets the error stand, and a parameter's pipe runs", async () => {
    const queue = newQueue();
    const actions = {
      answer: () => of('mine'),
      throw: () => Promise.reject(new common.GoneException()),
      pass: async () => {},
    };
    const filter = { catch: (_error, host) => actions[host.switchToRpc().getData()]() };
    const Service = handlerOf(queue, (n) => n + 1, common.UseFilters(filter));
    common.Body(common.ParseIntPipe)(Service.prototype, 'run', 0);
    const { bridge } = await start({ providers: [Service] });
    expect(await Promise.all(['1', ...Object.keys(actions)].map((body) => outcome(bridge.call(queue, body))))).toEqual([
      2,
      'mine',
      410,
      400,
    ]);
  });

  /** Lets a keyed request time out, then lets its method end, and gives the body or the failure's status that a retry gets. */
  async function retryAfterLateEnd(method, decorators) {
    const [queue, begun, late] = [newQueue(), deferred(), deferred()];
    const run = (_body, ctx) => {
      begun.resolve();
      return method(late.promise, ctx);
    };
    const { bridge } = await start({ providers: [serviceOf(run, [Handle(queue), ...decorators])] });
    fetchResults(bridge);
    const route = fetchRpc(bridge, queue, { timeout: DEADLINE, idempotency: true });
    const post = () => route(new Request('http://localhost/pay', { method: 'POST', headers: keyed() }));
    const first = post();
    await begun.promise;
    await vi.advanceTimersByTimeAsync(DEADLINE + 100);
    expect((await first).status).toBe(504);
    late.resolve('paid');
    await vi.advanceTimersByTimeAsync(1000);
    const response = await vi.waitUntil(() => post().then((each) => each.status !== 409 && each));
    return response.status === 200 ? response.text() : response.status;
  }

  const refuse = () => Promise.reject(new common.HttpException('Declined', 402));
  const piping = (...operators) =>
    common.UseInterceptors({ intercept: (_context, next) => next.handle().pipe(...operators) });
  const givingUp = () =>
    piping(timeout({ first: GIVE_UP, with: () => throwError(() => new common.RequestTimeoutException()) }));

  test.for([
    ['a refusal', 402, (late) => late.then(refuse)],
    ['a result', 'paid', (late) => late],
    ['a promise of an Observable', 'paid', (late) => late.then((last) => of(1, 2, last))],
    ['an Observable that was cancelled', 504, (late) => from(late)],
    ['an Observable that never ends', 504, () => interval(100)],
    ['a result after reading ctx.signal', 504, (late, ctx) => ctx.signal && late],
  ])('a retry of a keyed request that ended late with %s gets %s', async ([, expected, method]) => {
    stopClock();
    for (const decorators of [[], [piping()]]) expect(await retryAfterLateEnd(method, decorators)).toBe(expected);
  });

  test("a filter's answer for an Observable that was cut short is not kept for a retry", async () => {
    stopClock();
    expect(await retryAfterLateEnd(() => interval(100), [common.UseFilters({ catch: () => 'fallback' })])).toBe(504);
  });

  /** Starts a handler with one slot. Its first request goes to `method`, and the later ones are answered at once. */
  async function withOneSlot(method, decorators) {
    stopClock();
    const [queue, other, begun, events] = [newQueue(), newQueue(), deferred(), []];
    function run(body, ctx) {
      if (body === 'next') return events.push('next');
      begun.resolve();
      return method(ctx);
    }
    const Service = serviceOf(run, [Handle(queue, { concurrency: 1 }), ...decorators]);
    const { app, bridge } = await start({ providers: [Service, handlerOf(other, () => 1)] });
    return {
      app,
      events,
      /** Gives the first call's outcome, once its method has run for `ms`. */
      async first(ms) {
        const call = outcome(bridge.call(queue, 'first', { timeout: DEADLINE }));
        await begun.promise;
        await nextTurn();
        await vi.advanceTimersByTimeAsync(ms);
        return call;
      },
      next: () => bridge.call(queue, 'next'),
      roundTrip: () => bridge.call(other).then(() => nextTurn()),
    };
  }

  describe.each([
    ['a promise', (work) => work()],
    [
      'a generator',
      async function* (work) {
        yield await work();
      },
    ],
  ])('a method that gives %s keeps its slot', (_kind, method) => {
    test.for([
      ['its deadline', () => [], 504],
      ['its deadline, behind an interceptor', () => [piping()], 504],
      ["an interceptor's timeout, which is answered at once", () => [givingUp()], 408],
    ])('after %s', async ([, decorators, status]) => {
      const release = deferred();
      const work = () => release.promise.then(() => slot.events.push('ended'));
      const slot = await withOneSlot(() => method(work), decorators());
      expect(await slot.first(status === 408 ? GIVE_UP : DEADLINE)).toBe(status);
      const next = slot.next();
      await slot.roundTrip();
      release.resolve();
      await next;
      expect(slot.events).toEqual(['ended', 'next']);
    });
  });

  test.for([
    ['waits for ctx.signal after an interceptor gave up', (ctx) => once(ctx.signal, 'abort'), givingUp, 408],
    ['gives a silent Observable', () => NEVER, piping, 504],
    ['gives a stalled stream', () => new Readable({ objectMode: true, read() {} }), piping, 504],
    ['is retried without end', () => nextTurn().then(refuse), () => piping(retry()), 504],
    [
      'yields without end, and has every item dropped',
      async function* () {
        for (;;) yield await nextTurn('item');
      },
      () => piping(keepIf((item) => item !== 'item')),
      504,
    ],
  ])('the deadline frees the slot of a method that %s', async ([, method, decorator, status]) => {
    const slot = await withOneSlot(method, [decorator()]);
    expect(await slot.first(DEADLINE)).toBe(status);
    expect(await slot.next()).toBe(1);
  });

  test('the deadline frees the slot of an intercepted generator that middleware has left half read', async () => {
    const slot = await withOneSlot(
      async function* () {
        yield* [1, 2];
      },
      [piping()],
    );
    slot.app
      .get(nest.WORKER)
      .use(async (body, _ctx, next) => (body === 'first' ? (await (await next()).next()).value : next()));
    expect(await slot.first(DEADLINE)).toBe(1);
    expect(await slot.next()).toBe(1);
  });

  test("a method's Observable is unsubscribed at the deadline", async () => {
    const dropped = vi.fn();
    const slot = await withOneSlot(() => NEVER.pipe(finalize(dropped)), []);
    await slot.first(DEADLINE);
    expect([await slot.next(), dropped.mock.calls.length]).toEqual([1, 1]);
  });

  test('a silent interceptor is dropped once it is overdue', async () => {
    const dropped = vi.fn();
    const slot = await withOneSlot(() => 1, [piping(concatMap(() => NEVER.pipe(finalize(dropped))))]);
    await slot.first(DEADLINE);
    await vi.advanceTimersByTimeAsync(29_000);
    expect(dropped).not.toHaveBeenCalled();
    await vi.advanceTimersByTimeAsync(1000);
    expect(dropped).toHaveBeenCalled();
  });

  test('shutdown waits for a method that its interceptor has given up on', async () => {
    const release = deferred();
    const slot = await withOneSlot(() => release.promise.then(() => slot.events.push('ended')), [givingUp()]);
    expect(await slot.first(GIVE_UP)).toBe(408);
    const closed = slot.app.close().then(() => slot.events.push('closed'));
    for (let turn = 0; turn < 20; turn++) await nextTurn();
    release.resolve();
    await closed;
    expect(slot.events).toEqual(['ended', 'closed']);
  });

  test('a handler converts the text that a gateway sent before it knew the contract', async () => {
    const contract = defineContract(newQueue(), { request: z.object({ limit: z.number() }) });
    const { bridge } = await start({ providers: [handlerOf(contract, (body) => body)] });
    const call = new OneReply(Bridge.coreOf('test', bridge), { reply: ({ body }) => JSON.parse(body) });
    call.headers = { 'x-sb-text': 'body' };
    expect(await call.send(contract.target, { limit: '5' }, {})).toEqual({ limit: 5 });
  });

  async function startLogged(metadata) {
    const logs = [];
    const log = ({ err }, message) => logs.push(`${message} ${err?.message}`);
    const bridge = StashbridgeModule.forRoot({ ...options, logger: { warn: log, error: log } });
    return { logs, ...(await start({ bridge, ...metadata })) };
  }

  test('a filter changes the status only by giving one, and is logged once if it fails', async () => {
    const missing = () => Promise.reject(new common.NotFoundException('nope'));
    const rpc = () => Promise.reject(new RpcException({ status: 404, message: 'nope' }));
    async function* stream() {
      yield 1;
      await missing();
    }
    const giving = (make) => ({ catch: (error) => throwError(() => make(error)) });
    const toRpc = giving((error) => new RpcException(error.getResponse()));
    for (const [run, filter, status, logged] of [
      [missing, { catch: (_error, host) => host.switchToHttp().getResponse().status(400).json({}) }, 404, 1],
      [missing, new nest.core.BaseExceptionFilter(new nest.ExpressAdapter()), 404, 1],
      [missing, new BaseRpcExceptionFilter(), 404, 1],
      [missing, toRpc, 404, 0],
      [stream, toRpc, 404, 0],
      [missing, giving(() => new RpcException({ statusCode: 409, message: 'nope' })), 409, 0],
      [missing, giving(() => ({ status: 409, message: 'nope' })), 409, 0],
      [rpc, giving((error) => error.getError()), 404, 0],
      [rpc, { catch() {} }, 404, 0],
    ]) {
      const queue = newQueue();
      const { bridge, logs } = await startLogged({ providers: [handlerOf(queue, run, common.UseFilters(filter))] });
      await expect(bridge.call(queue)).rejects.toMatchObject({ remote: { status, message: 'nope' } });
      expect(logs).toEqual(Array(logged).fill(expect.stringContaining('exception filter')));
    }
  });

  test('a body never passes for an HTTP request', async () => {
    const allowed = (context) => context.switchToHttp().getRequest().headers.authorization === 'ok';
    for (const decorator of [
      common.UseGuards({ canActivate: allowed }),
      common.UseInterceptors({ intercept: (context) => of(allowed(context)) }),
      (prototype, name) => common.createParamDecorator((_data, context) => allowed(context))()(prototype, name, 0),
    ]) {
      const queue = newQueue();
      const { bridge, logs } = await startLogged({ providers: [serviceOf(() => 'ran', [Handle(queue), decorator])] });
      expect(await outcome(bridge.call(queue, { headers: { authorization: 'ok' } }))).toBe(500);
      expect(logs).toEqual([expect.stringContaining('switchToRpc()')]);
    }
  });

  test("parameter decorators give what Nest gives, and other parameters and a route's get the body and ctx", async () => {
    class Order {}
    IsInt()(Order.prototype, 'n');
    const body = { id: '7', order: { n: 1 } };
    const Role = common.createParamDecorator(async (name, context) => context.switchToRpc().getContext().headers[name]);
    const validated = (...types) => [
      common.UsePipes(common.ValidationPipe),
      Reflect.metadata('design:paramtypes', types),
    ];
    for (const [parameters, expected, decorators = []] of [
      [[Payload('id', common.ParseIntPipe)], [7, 'ctx']],
      [[Payload('id', common.ParseUUIDPipe)], 400],
      [
        [Ctx(), Payload()],
        ['ctx', body],
      ],
      [[Ctx(), Payload()], 400, validated(Object, Order)],
      [[Payload('order')], [{ n: 1 }, 'ctx'], validated(Order)],
      [
        [undefined, undefined, Role('x-role')],
        [body, 'ctx', 'staff'],
      ],
      [[common.Body('id'), common.Req()], [body, 'ctx'], [common.Post()]],
      [[common.Param('id'), common.Body()], [body, 'ctx'], [common.Post()]],
      [[Role('x-role')], [body, 'ctx'], [common.Post()]],
    ]) {
      const queue = newQueue();
      const run = (...args) => args.map((each) => (each.signal ? 'ctx' : each));
      const Service = serviceOf(run, [Handle(queue), ...decorators], common.Controller());
      for (const [index, each] of parameters.entries()) each?.(Service.prototype, 'run', index);
      const { bridge } = await start({ controllers: [Service] });
      expect(await outcome(bridge.call(queue, body, { headers: { 'x-role': 'staff' } }))).toEqual(expected);
    }
  });

  test('a warning names a handler that skips a pipe or an interceptor of its controller or route', async () => {
    const serializing = common.UseInterceptors(common.ClassSerializerInterceptor);
    for (const [onMethod, onClass = []] of [
      [[], [serializing]],
      [[], [common.UsePipes(common.ValidationPipe)]],
      [[common.Get(), serializing]],
      [[common.Post(), (prototype, name) => common.Body(common.ParseIntPipe)(prototype, name, 0)]],
    ]) {
      const queue = newQueue();
      const controller = common.applyDecorators(common.Controller(), ...onClass);
      const { bridge, logs } = await startLogged({
        controllers: [serviceOf((body) => body, [Handle(queue), ...onMethod], controller)],
      });
      expect(await bridge.call(queue, 'text')).toBe('text');
      expect(logs).toEqual([expect.stringMatching(/Service.run.*inheritAppConfig/)]);
    }
  });

  test.each([
    [undefined, 'ran', 1],
    [false, 'ran', 0],
    [true, 403, 0],
  ])(
    'with inheritAppConfig %s, a handler behind guards for HTTP gives %s',
    async (inheritAppConfig, expected, warned) => {
      const deny = () => common.UseGuards(denying());
      const global = (handle, scope) => ({
        providers: [serviceOf(() => 'ran', handle), { provide: nest.core.APP_GUARD, useClass: denying(), scope }],
      });
      for (const metadataWith of [
        global,
        (handle) => global(handle, common.Scope.REQUEST),
        (handle) => ({
          controllers: [serviceOf(() => 'ran', handle, common.applyDecorators(common.Controller(), deny()))],
        }),
        (handle) => ({ controllers: [serviceOf(() => 'ran', [handle, common.Get(), deny()], common.Controller())] }),
      ]) {
        const [queue, warnings] = [newQueue(), []];
        const logger = { warn: (_fields, message) => warnings.push(message), error() {} };
        const module = StashbridgeModule.forRoot({ ...options, logger, inheritAppConfig });
        const { bridge } = await start({ bridge: module, ...metadataWith(Handle(queue)) });
        expect(await outcome(bridge.call(queue))).toBe(expected);
        expect(warnings).toEqual(Array(warned).fill(expect.stringMatching(/Service.run.*inheritAppConfig/)));
      }
    },
  );

  test.for([
    ['APP_PIPE', ['pipes']],
    ['APP_INTERCEPTOR', ['interceptors']],
    ['APP_GUARD', ['guards']],
    ['APP_FILTER', []],
  ])('the warning for a skipped %s names %j', async ([token, kinds]) => {
    class Global {
      canActivate() {}
      transform() {}
      intercept() {}
      catch() {}
    }
    for (const scope of [common.Scope.DEFAULT, common.Scope.REQUEST]) {
      const global = { provide: nest.core[token], useClass: Global, scope };
      const { logs } = await startLogged({ providers: [handlerOf(newQueue(), () => 1), global] });
      expect(logs).toEqual(kinds.map((kind) => expect.stringContaining(`Service.run runs without the app's ${kind}.`)));
    }
  });

  describe.runIf(major >= 12)('pre-request hooks', () => {
    /** Only a microservice has `registerPreRequestHook`, which adds to the config that it shares with the app. */
    async function startHooked(hooks, Service, inheritAppConfig) {
      const warnings = [];
      const logger = { warn: (_fields, message) => warnings.push(message), error() {} };
      const module = appModule({
        bridge: StashbridgeModule.forRoot({ ...options, logger, inheritAppConfig }),
        providers: [Service],
      });
      const app = await nest.core.NestFactory.create(module, new nest.ExpressAdapter(), quiet);
      onTestFinished(() => app.close());
      const strategy = new (class extends Server {
        listen() {}
        close() {}
      })();
      app
        .connectMicroservice({ strategy }, { inheritAppConfig: true, deferInitialization: true })
        .registerPreRequestHook(...hooks);
      await app.init();
      return { warnings, bridge: app.get(nest.BRIDGE) };
    }

    const storage = new AsyncLocalStorage();
    const bodyOf = (context) => context.switchToRpc().getData();

    test.for([
      [
        'enterWith',
        (context, next) => {
          storage.enterWith(bodyOf(context));
          return next();
        },
      ],
      [
        'an async function',
        async (context, next) => {
          storage.enterWith(bodyOf(context));
          return next();
        },
      ],
      [
        'run',
        (context, next) => {
          const rest = next();
          return new Observable((subscriber) => storage.run(bodyOf(context), () => rest.subscribe(subscriber)));
        },
      ],
    ])('give guards, interceptors, pipes, generators and filters their context, with %s', async ([, hook]) => {
      const [queue, seen] = [newQueue(), { a: [], b: [] }];
      const note = (name) => seen[storage.getStore()].push(name);
      async function* run() {
        yield note('method');
        await refuse();
      }
      const Service = serviceOf(run, [
        Handle(queue),
        common.UseGuards({ canActivate: () => note('guard') }),
        common.UseInterceptors({ intercept: (_context, next) => note('interceptor') && next.handle() }),
        common.UsePipes({ transform: () => note('pipe') }),
        common.UseFilters({ catch: () => note('filter') }),
      ]);
      const second = (context, next) =>
        note(`${context.getType()} ${context.getClass().name}.${context.getHandler().name}`) && next();
      const { bridge } = await startHooked([hook, second], Service, true);
      await Promise.all(['a', 'b'].map((body) => bridge.call(queue, body)));
      const order = ['rpc Service.run', 'guard', 'interceptor', 'pipe', 'method', 'filter'];
      expect(seen).toEqual({ a: order, b: order });
    });

    test("can change a result, answer, refuse, and see a guard's refusal", async () => {
      const queue = newQueue();
      const actions = {
        change: (next) => next().pipe(map((list) => [...list, 3])),
        answer: () => of('mine'),
        refuse() {
          throw new common.GoneException();
        },
        denied: (next) => next().pipe(catchError((error) => of(error.message))),
      };
      const guard = common.UseGuards({ canActivate: (context) => bodyOf(context) !== 'denied' });
      const hook = (context, next) => actions[bodyOf(context)](next);
      const { bridge } = await startHooked(
        [hook],
        serviceOf(() => [1, 2], [Handle(queue), guard]),
        true,
      );
      const outcomes = await Promise.all(Object.keys(actions).map((body) => outcome(bridge.call(queue, body))));
      expect(outcomes).toEqual([[1, 2, 3], 'mine', 410, 'Forbidden resource']);
    });

    test.for([
      [undefined, 1],
      [false, 0],
    ])('are skipped with inheritAppConfig %s', async ([inheritAppConfig, warned]) => {
      const queue = newQueue();
      const { bridge, warnings } = await startHooked(
        [() => of('hook')],
        handlerOf(queue, () => 'ran'),
        inheritAppConfig,
      );
      expect(await bridge.call(queue)).toBe('ran');
      expect(warnings).toEqual(Array(warned).fill(expect.stringMatching(/Service.run.*hooks.*inheritAppConfig/)));
    });
  });

  test("a guard on a controller's method that is not a route runs", async () => {
    const queue = newQueue();
    const controllers = [serviceOf(() => 1, [Handle(queue), common.UseGuards(denying())], common.Controller())];
    expect(await outcome((await start({ controllers })).bridge.call(queue))).toBe(403);
  });

  test.each(['providers', 'controllers'])('request-scoped %s and guards are made for each request', async (kind) => {
    const queue = newQueue();
    class Guard {
      canActivate(context) {
        return this.request === context.switchToRpc().getContext();
      }
    }
    function run(_body, ctx) {
      this.calls = (this.calls ?? 0) + 1;
      return [this.calls, this.request === ctx];
    }
    const Service = serviceOf(
      run,
      [Handle(queue), common.UseGuards(Guard)],
      kind === 'controllers' ? common.Controller() : undefined,
    );
    for (const { prototype } of [Guard, Service]) common.Inject(nest.core.REQUEST)(prototype, 'request');
    const { bridge } = await start({ [kind]: [Service] });
    expect(await Promise.all([bridge.call(queue), bridge.call(queue)])).toEqual([
      [1, true],
      [1, true],
    ]);
  });

  test('a named connection has its own bridge, worker and handlers', async () => {
    const queue = newQueue();
    const useFactory = () => ({ ...options, url: 'memory://billing' });
    const Billing = serviceOf(() => 'billing', Handle(queue, { connection: 'billing' }));
    nest.InjectBridge('billing')(Billing.prototype, 'bridge');
    nest.InjectWorker('billing')(Billing.prototype, 'worker');
    const imports = [StashbridgeModule.forRootAsync({ connection: 'billing', useFactory })];
    const { app, bridge } = await start({ imports, providers: [Billing, handlerOf(queue, () => 'default')] });
    const billing = app.get(Billing);
    expect([await bridge.call(queue), await billing.bridge.call(queue)]).toEqual(['default', 'billing']);
    expect(billing.worker).toBe(app.get(nest.getWorkerToken('billing')));
    await app.close();
    await expect(billing.bridge.call(queue)).rejects.toMatchObject({ code: 'CLOSED' });
    const providers = [serviceOf(() => 1, Handle(queue, { connection: 'typo' }))];
    await expect(start({ providers })).rejects.toThrow(/Service.run.*"typo"/);
  });

  test('bad options and a second forRoot are refused', async () => {
    expect(() => Handle('queue', { concurency: 1 })).toThrow('unknown option "concurency"');
    expect(() => StashbridgeModule.forRootAsync({})).toThrow('exactly one of');
    await expect(start({ bridge: StashbridgeModule.forRoot({ grace: 'long' }) })).rejects.toThrow('option "grace"');
    await expect(start({ imports: [StashbridgeModule.forRoot(options)] })).rejects.toThrow('once');
  });

  test.each(['useFactory', 'useClass', 'useExisting'])('forRootAsync takes its options from %s', async (kind) => {
    class Config {
      async createStashbridgeOptions() {
        return { ...options, maxBodyBytes: 10 };
      }
    }
    const imports = [moduleOf({ providers: [Config], exports: [Config] })];
    const given = {
      useFactory: { imports, inject: [Config], useFactory: (config) => config.createStashbridgeOptions() },
      useClass: { useClass: Config },
      useExisting: { imports, useExisting: Config },
    }[kind];
    const { bridge } = await start({ bridge: StashbridgeModule.forRootAsync(given) });
    await expect(bridge.call(newQueue(), 'x'.repeat(11))).rejects.toMatchObject({ code: 'TOO_LARGE' });
  });

  test('only an app with a handler has a worker', async () => {
    const hasWorker = ({ bridge }) => bridge.registry.getMetricsAsArray().some(({ name }) => /worker/.test(name));
    expect(hasWorker(await start({}))).toBe(false);
    expect(hasWorker(await start({ providers: [handlerOf(newQueue(), () => 1)] }))).toBe(true);
  });

  async function outsideWorker(handler) {
    const queue = newQueue();
    const worker = createWorker(options).handle(queue, handler);
    onTestFinished(() => worker.close());
    await worker.start();
    return queue;
  }

  test('handlers start after providers are ready, and drain with the bridge open before any is destroyed', async () => {
    const [events, running, release, queue] = [[], deferred(), deferred(), newQueue()];
    const outside = await outsideWorker(() => 'outside');
    const Service = handlerOf(queue, async () => {
      running.resolve();
      await release.promise;
      events.push(await bridge.call(outside));
    });
    class Database {
      async onApplicationBootstrap() {
        events.push(await this.bridge.call(queue).catch(({ code }) => code));
      }
      onModuleDestroy() {
        events.push('destroyed');
      }
    }
    nest.InjectBridge()(Database.prototype, 'bridge');
    const { app, bridge } = await start({ providers: [Database], imports: [moduleOf({ providers: [Service] })] });
    const call = bridge.call(queue);
    await running.promise;
    const closed = app.close();
    await nextTurn();
    release.resolve();
    await Promise.all([call, closed]);
    expect(events).toEqual(['NO_ROUTE', 'outside', 'destroyed']);
    await expect(bridge.call(outside)).rejects.toMatchObject({ code: 'CLOSED' });
  });

  describe.each(['ExpressAdapter', 'FastifyAdapter'])('on %s', (platform) => {
    async function serve(route, metadata = {}) {
      class Routes {
        constructor(bridge) {
          this.bridge = bridge;
        }
        get() {
          return route(this.bridge);
        }
      }
      nest.InjectBridge()(Routes, undefined, 0);
      decorate(Routes, common.Controller(), { get: [common.Get(), common.Header('Vary', 'Origin')] });
      const module = appModule({ controllers: [Routes], ...metadata });
      const app = await nest.core.NestFactory.create(module, new nest[platform](), quiet);
      onTestFinished(() => app.close());
      await app.listen(0, '127.0.0.1');
      const url = await app.getUrl();
      return { app, get: () => fetch(url, { headers: { connection: 'close' } }) };
    }

    test("a worker's failure is problem+json, with only the allowed headers", async () => {
      const headers = { vary: 'Accept', 'cache-control': 'no-store', 'x-listed': 'yes', 'x-secret': 'no' };
      const queue = await outsideWorker(() => {
        throw new ReplyError('No such user', { status: 404, code: 'NO_USER', headers });
      });
      const { get } = await serve((bridge) => bridge.call(queue), {
        bridge: StashbridgeModule.forRoot({ ...options, responseHeaders: ['X-Listed'] }),
      });
      const response = await get();
      expect(response.status).toBe(404);
      expect(Object.fromEntries(response.headers)).toMatchObject({
        'content-type': 'application/problem+json',
        'cache-control': 'no-store',
        vary: 'Origin, Accept',
        'x-listed': 'yes',
      });
      expect(response.headers.has('x-secret')).toBe(false);
      expect(await response.json()).toMatchObject({ status: 404, code: 'NO_USER', detail: 'No such user' });
    });

    test('a failure of the bridge has Retry-After and names no queue', async () => {
      const error = new BridgeError('OVERLOADED', 'Call to "secret" failed', { target: 'secret', retryAfter: 1500 });
      const response = await (await serve(() => Promise.reject(error))).get();
      expect([response.status, response.headers.get('retry-after')]).toEqual([503, '2']);
      expect(await response.text()).not.toContain('secret');
    });

    test('other errors are left to Nest', async () => {
      const response = await (await serve(() => Promise.reject(new common.ForbiddenException()))).get();
      expect(await response.json()).toEqual({ statusCode: 403, message: 'Forbidden' });
    });

    test("the app's own filter comes first", async () => {
      class Own {
        catch(_error, host) {
          host.switchToHttp().getResponse().status(418).send('mine');
        }
      }
      const providers = [{ provide: nest.core.APP_FILTER, useClass: decorate(Own, common.Catch(BridgeError)) }];
      const { get } = await serve((bridge) => bridge.call(newQueue()), { providers });
      expect((await get()).status).toBe(418);
    });

    test("the manual's catch-all filter keeps a worker's 404, and leaves other errors to Nest", async () => {
      const queue = newQueue();
      const providers = [
        { provide: nest.core.APP_FILTER, useClass: await recipe('CatchAll') },
        handlerOf(queue, () => Promise.reject(new common.NotFoundException('No such user'))),
      ];
      const routes = [(bridge) => bridge.call(queue), () => Promise.reject(new common.GoneException())];
      const module = StashbridgeModule.forRoot({ ...options, inheritAppConfig: true });
      const { get } = await serve((bridge) => routes.shift()(bridge), { bridge: module, providers });
      expect(await (await get()).json()).toMatchObject({ status: 404, detail: 'No such user' });
      expect(await (await get()).json()).toMatchObject({ statusCode: 410 });
    });

    test('a request under way can call while the app closes', async () => {
      const [running, closing] = [deferred(), deferred()];
      const queue = await outsideWorker(() => 'answered');
      const route = async (bridge) => {
        running.resolve();
        await closing.promise;
        await nextTurn();
        return bridge.call(queue);
      };
      const providers = [{ provide: 'hook', useValue: { beforeApplicationShutdown: closing.resolve } }];
      const { app, get } = await serve(route, { providers });
      const text = get().then((response) => response.text());
      await running.promise;
      await app.close();
      expect(await text).toBe('answered');
    });
  });
});
