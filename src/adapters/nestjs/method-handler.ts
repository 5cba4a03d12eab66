import { isGeneratorObject } from 'node:util/types';
import { HttpException } from '@nestjs/common';
import { fromEvent, isObservable, lastValueFrom, takeUntil } from 'rxjs';
import { isRecord } from '../../base/options.js';
import { ReplyError } from '../../wire/errors.js';
import { isAsyncIterable } from '../../wire/readable.js';
import type { Handler } from '../../worker/answer.js';
import { HandlerReply } from '../../worker/reply.js';

/** Nest puts these in the body of every exception, and a failure's status and message already say the same. */
const STANDARD_MEMBERS = ['statusCode', 'message', 'error', 'errorCode'];

/** Makes a handler of a method, which may throw Nest's exceptions and return an Observable. */
export function methodHandler(instance: object, name: string | symbol): Handler {
  return async (body, ctx) => {
    try {
      const result: unknown = await Reflect.get(instance, name).call(instance, body, ctx);
      if (result instanceof Error) throw result;
      if (isObservable(result)) {
        ctx.signal.throwIfAborted();
        const untilAborted = result.pipe(takeUntil(fromEvent(ctx.signal, 'abort')));
        const last = await lastValueFrom(untilAborted, { defaultValue: undefined });
        ctx.signal.throwIfAborted();
        return last;
      }
      if (result instanceof HandlerReply && isAsyncGenerator(result.body)) {
        return new HandlerReply(keepingStatus(result.body), result.options);
      }
      return isAsyncGenerator(result) ? keepingStatus(result) : result;
    } catch (thrown) {
      throw toReplyError(thrown);
    }
  };
}

const isAsyncGenerator = (value: unknown): value is AsyncIterable<unknown> =>
  isAsyncIterable(value) && isGeneratorObject(value);

async function* keepingStatus(items: AsyncIterable<unknown>): AsyncGenerator<unknown> {
  try {
    yield* items;
  } catch (thrown) {
    throw toReplyError(thrown);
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
