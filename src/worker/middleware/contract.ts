import { type Contract, validate } from '../../wire/contract.js';
import { breaksSchema, type ErrorCode, type FieldIssue, ReplyError } from '../../wire/errors.js';
import { isAsyncIterable, isStream } from '../../wire/readable.js';
import type { Handler } from '../answer.js';
import { JobContext } from '../context.js';
import { stoppable } from '../replies/collect.js';
import { HandlerReply } from '../reply.js';

function schemaError(status: number, code: ErrorCode, what: string, issues: FieldIssue[]): ReplyError {
  return new ReplyError(breaksSchema(code, what, issues).message, { status, code, data: { issues } });
}

/** Checks the request before the handler runs, and its reply or items afterwards. */
export function underContract(handler: Handler, contract: Contract): Handler {
  /** A reply goes as it was given, so that the caller's validator transforms it once, not a second time. */
  async function checked(body: unknown): Promise<unknown> {
    const { issues } = await validate(contract.reply, body);
    if (issues) throw schemaError(502, 'BAD_REPLY', 'The reply', issues);
    return body;
  }

  async function* checkedItems(items: AsyncIterable<unknown>): AsyncGenerator<unknown> {
    for await (const item of items) yield await checked(item);
  }

  return async (body, ctx) => {
    const { value, issues } = await validate(contract.request, body);
    if (issues) throw schemaError(400, 'INVALID_REQUEST', 'The body', issues);
    if (!JobContext.jobOf(ctx).wanted()) throw ctx.signal.reason;
    const result = await handler(value, ctx);
    if (result instanceof Error) throw result;
    // Nobody reads the result of a one-way message, and its work is done.
    if (JobContext.jobOf(ctx).responder.dropResult) return result;
    // A plain function can return a generator too, which discovery learns only now.
    const { registration } = JobContext.jobOf(ctx);
    if (registration && isAsyncIterable(result) && !registration.route.dialect) registration.streams = true;
    if (isAsyncIterable(result)) return checkedItems(stoppable(JobContext.jobOf(ctx), result));
    if (!(result instanceof HandlerReply)) return checked(result);
    if ((result.options.status ?? 200) >= 400) return result;
    if (isStream(result.body))
      return new HandlerReply(checkedItems(stoppable(JobContext.jobOf(ctx), result.body)), result.options);
    await checked(result.body);
    return result;
  };
}
