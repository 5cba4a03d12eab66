import { ForbiddenException, HttpException, type Type } from '@nestjs/common';
import { GuardsConsumer } from '@nestjs/core/guards/guards-consumer.js';
import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host.js';
import { InterceptorsConsumer } from '@nestjs/core/interceptors/interceptors-consumer.js';
import { defer, isObservable, mergeMap, type Observable, of, tap } from 'rxjs';
import { captureContext, type InContext } from '../../base/async-context.js';
import type { Logger } from '../../base/log.js';
import { isRecord } from '../../base/options.js';
import { ReplyError } from '../../wire/errors.js';
import type { Handler } from '../../worker/answer.js';
import { type Context, JobContext } from '../../worker/context.js';
import { HandlerReply } from '../../worker/reply.js';
import type { Enhancers, Instances } from './enhancers.js';
import type { Method } from './handle.js';
import { intercept, isAsyncGenerator } from './intercept.js';
import { lastValue } from './last-value.js';

/** The standard members of a Nest exception's body, which only repeat a ReplyError's status, code and message. */
const STANDARD_MEMBERS = ['statusCode', 'message', 'error', 'errorCode'];

type Arguments = [body: unknown, ctx: Context];

class CallHost extends ExecutionContextHost {
  /** Nest's version would return the message body as the HTTP request, letting a caller forge `headers` and `user`. */
  override switchToHttp(): never {
    throw new TypeError(
      "switchToHttp: a @Handle method has no HTTP request. Use switchToRpc() when getType() is 'rpc'",
    );
  }
}

function createContext(args: unknown[], instance?: object, method?: Method): CallHost {
  const host = new CallHost(args, instance?.constructor as Type, method);
  host.setType('rpc');
  return host;
}

const guardsConsumer: GuardsConsumer = Object.assign(new GuardsConsumer(), { createContext });
const interceptorsConsumer: InterceptorsConsumer = Object.assign(new InterceptorsConsumer(), { createContext });

/** Wraps a method as a worker's handler. The method may throw Nest's exceptions or return an Observable. */
export async function methodHandler(enhancers: Enhancers, logger: Logger): Promise<Handler> {
  const shared = await enhancers.shared();
  return async (...args) => {
    let instances = shared;
    // Filters run in the async context that pre-request hooks have set up, as they do in a microservice.
    let inContext: InContext = (task) => task();
    const recover = (thrown: unknown): Promise<unknown> => inContext(() => filter(thrown, instances, args, logger));
    try {
      instances ??= await enhancers.forRequest(args[1]);
      const result = await run(enhancers, instances, args, () => (inContext = captureContext()));
      if (result instanceof HandlerReply && isAsyncGenerator(result.body)) {
        return new HandlerReply(filtered(result.body, recover), result.options);
      }
      return isAsyncGenerator(result) ? filtered(result, recover) : result;
    } catch (thrown) {
      return recover(thrown);
    }
  };
}

/** The order is Nest's: pre-request hooks, guards, interceptors, pipes, and the method. */
async function run(
  { method, name, hooks }: Enhancers,
  instances: Instances,
  args: Arguments,
  onHookedError: () => void,
): Promise<unknown> {
  const { instance, guards, interceptors, parameters } = instances;
  const [body, ctx] = args;
  const guard = async (): Promise<void> => {
    if (await guardsConsumer.tryActivate(guards, args, instance, method, 'rpc')) return;
    throw new ForbiddenException('Forbidden resource');
  };
  const call = async (unwanted?: Observable<unknown>): Promise<unknown> => {
    const values: unknown[] = [body, ctx];
    for (const parameter of parameters) {
      const { index, type, data, factory, pipes } = parameter;
      let value = type === 'body' ? body : ctx;
      if (factory) value = await factory(data, createContext(args, instance, method));
      else if (data) value = Object.hasOwn(Object(body), data) ? Object(body)[data] : undefined;
      for (const pipe of pipes) value = await pipe.transform(value, parameter);
      values[index] = value;
    }
    const result: unknown = await Reflect.get(instance, name).apply(instance, values);
    if (result instanceof Error) throw result;
    return isObservable(result) ? lastValue(result, ctx, unwanted) : result;
  };
  const intercepted = (next: () => Promise<unknown>): Promise<unknown> =>
    interceptorsConsumer.intercept(interceptors, args, instance, method, next, 'rpc');
  if (hooks.length === 0) {
    if (guards.length > 0) await guard();
    return interceptors.length === 0 ? call() : intercept(intercepted, call, ctx);
  }
  const context = createContext(args, instance, method);
  const hooked = (index: number, next: () => Promise<unknown>): Observable<unknown> =>
    flattened(async () => {
      const hook = hooks[index];
      if (hook) return hook(context, () => hooked(index + 1, next));
      await guard();
      return intercepted(next);
    });
  return intercept(async (next) => hooked(0, next).pipe(tap({ error: onHookedError })), call, ctx);
}

const flattened = (start: () => Promise<unknown>): Observable<unknown> =>
  defer(start).pipe(mergeMap((result) => (isObservable(result) ? result : of(result))));

/**
 * Runs the exception filters. A filter may return a reply, or fail the call with an error that has a status. If no
 * filter does either, the call fails with the original error.
 */
async function filter(
  thrown: unknown,
  instances: Instances | undefined,
  args: Arguments,
  logger: Logger,
): Promise<unknown> {
  const [, ctx] = args;
  try {
    const result: unknown = await instances?.filters.invokeCustomFilters(thrown, createContext(args));
    const answer = isObservable(result) ? await lastValue(result, ctx) : result;
    if (answer instanceof Error) throw answer;
    if (answer != null) return answer;
  } catch (err) {
    const failure = toReplyError(withStatus(err) ?? err);
    if (failure instanceof ReplyError) throw failure;
    if (err !== thrown && JobContext.jobOf(ctx).wanted()) {
      logger.error({ err }, 'An exception filter failed or gave no status, so the error that it caught stands');
    }
  }
  throw toReplyError(thrown);
}

async function* filtered(
  items: AsyncIterable<unknown>,
  recover: (thrown: unknown) => unknown,
): AsyncGenerator<unknown> {
  try {
    yield* items;
  } catch (thrown) {
    yield await recover(thrown);
  }
}

/**
 * Makes an HttpException of the plain object, such as `{ status: 404 }`, with which a Nest microservice fails. The
 * `status` on another library's Error is ignored, because it is not meant for callers.
 */
function withStatus(error: unknown): HttpException | undefined {
  if (error instanceof HttpException) return error;
  if (!isRecord(error) || error instanceof Error) return undefined;
  const { status, ...response } = error;
  const found = [status, response.statusCode].find(Number.isInteger);
  return found ? new HttpException(response, found as number) : undefined;
}

/** Converts an HttpException or RpcException with a 4xx or 5xx status to a ReplyError. Other errors are unchanged. */
function toReplyError(error: unknown): unknown {
  // RpcException is recognised by its `getError` method, because @nestjs/microservices may not be installed.
  const isRpc = error instanceof Error && 'getError' in error && typeof error.getError === 'function';
  const thrown = isRpc ? withStatus((error.getError as Method)()) : error;
  if (!(thrown instanceof HttpException)) return error;
  const status = thrown.getStatus();
  if (!Number.isInteger(status) || status < 400 || status > 599) return error;
  const response = thrown.getResponse();
  const members = isRecord(response) ? response : {};
  const code = [Reflect.get(thrown, 'errorCode'), members.code].find((value) => typeof value === 'string');
  const isStandard =
    typeof response === 'string' ||
    (typeof members.message === 'string' && Object.keys(members).every((name) => STANDARD_MEMBERS.includes(name)));
  return new ReplyError(thrown.message, { status, code, data: isStandard ? undefined : response, cause: error });
}
