import { ForbiddenException, HttpException } from '@nestjs/common';
import { GuardsConsumer } from '@nestjs/core/guards/guards-consumer.js';
import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host.js';
import { InterceptorsConsumer } from '@nestjs/core/interceptors/interceptors-consumer.js';
import { isObservable } from 'rxjs';
import { isRecord } from '../../base/options.js';
import { ReplyError } from '../../wire/errors.js';
import type { Handler } from '../../worker/answer.js';
import type { Context } from '../../worker/context.js';
import { HandlerReply } from '../../worker/reply.js';
import type { Enhancers, Instances } from './enhancers.js';
import { intercept, isAsyncGenerator, lastValue } from './intercept.js';

/** Nest puts these in the body of every exception, and a failure's status and message already say the same. */
const STANDARD_MEMBERS = ['statusCode', 'message', 'error', 'errorCode'];

type Arguments = [body: unknown, ctx: Context];

const guardsConsumer = new GuardsConsumer();
const interceptorsConsumer = new InterceptorsConsumer();

/** Makes a handler of a method, which may throw Nest's exceptions and return an Observable. */
export async function methodHandler(enhancers: Enhancers): Promise<Handler> {
  const shared = await enhancers.shared();
  return async (...args) => {
    let instances = shared;
    try {
      instances ??= await enhancers.forRequest(args[1]);
      const result = await run(enhancers, instances, args);
      if (result instanceof HandlerReply && isAsyncGenerator(result.body)) {
        return new HandlerReply(filtered(result.body, instances, args), result.options);
      }
      return isAsyncGenerator(result) ? filtered(result, instances, args) : result;
    } catch (thrown) {
      return filter(thrown, instances, args);
    }
  };
}

/** The order is Nest's: guards, interceptors, pipes, and the method. */
async function run({ method, name, argument }: Enhancers, instances: Instances, args: Arguments): Promise<unknown> {
  const { instance, guards, interceptors, pipes } = instances;
  const ctx = args[1];
  if (guards.length > 0 && !(await guardsConsumer.tryActivate(guards, args, instance, method, 'rpc'))) {
    throw new ForbiddenException('Forbidden resource');
  }
  const call = async (): Promise<unknown> => {
    let body = args[0];
    for (const pipe of pipes) body = await pipe.transform(body, argument);
    const result: unknown = await Reflect.get(instance, name).call(instance, body, ctx);
    if (result instanceof Error) throw result;
    return isObservable(result) ? lastValue(result, ctx.signal) : result;
  };
  if (interceptors.length === 0) return call();
  return intercept(
    (next) => interceptorsConsumer.intercept(interceptors, args, instance, method, next, 'rpc'),
    call,
    ctx.signal,
  );
}

/** A filter answers by returning a value, and fails the call by throwing. If it returns nothing, the error stands. */
async function filter(thrown: unknown, instances: Instances | undefined, args: Arguments): Promise<unknown> {
  try {
    const host = new ExecutionContextHost(args);
    host.setType('rpc');
    const result: unknown = await instances?.filters.invokeCustomFilters(thrown, host);
    const answer = (isObservable(result) ? await lastValue(result, args[1].signal) : result) ?? undefined;
    if (answer === undefined) throw thrown;
    if (answer instanceof Error) throw answer;
    return answer;
  } catch (error) {
    throw toReplyError(error);
  }
}

async function* filtered(
  items: AsyncIterable<unknown>,
  instances: Instances,
  args: Arguments,
): AsyncGenerator<unknown> {
  try {
    yield* items;
  } catch (thrown) {
    yield await filter(thrown, instances, args);
  }
}

/** Anything but an HttpException with an error's status is returned as it is. */
function toReplyError(thrown: unknown): unknown {
  if (!(thrown instanceof HttpException)) return thrown;
  const status = thrown.getStatus();
  if (!Number.isInteger(status) || status < 400 || status > 599) return thrown;
  const response = thrown.getResponse();
  const members = isRecord(response) ? response : {};
  const code = [Reflect.get(thrown, 'errorCode'), members.code].find((value) => typeof value === 'string');
  const isStandard =
    typeof response === 'string' ||
    (typeof members.message === 'string' && Object.keys(members).every((name) => STANDARD_MEMBERS.includes(name)));
  return new ReplyError(thrown.message, { status, code, data: isStandard ? undefined : response, cause: thrown });
}
