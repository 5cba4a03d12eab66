import type { Logger } from '../../base/log.js';
import { type Contract, validate } from '../../wire/contract.js';
import { badReply, listPaths, schemaError } from '../../wire/errors.js';
import { isAsyncIterable, isStream } from '../../wire/readable.js';
import type { Handler } from '../answer.js';
import { JobContext } from '../context.js';
import type { Job } from '../job.js';
import { stoppable } from '../replies/collect.js';
import { HandlerReply } from '../reply.js';

/** Checks the request before the handler runs, and its reply or items afterwards. */
export function underContract(handler: Handler, contract: Contract, logger: Logger): Handler {
  /** Returns the reply unchanged, not the schema's output, so that only the caller's validator transforms it. */
  async function checked(body: unknown, job: Job): Promise<unknown> {
    const { issues } = await validate(contract.reply, body);
    if (!issues) return body;
    logger.error(
      job.logFields,
      `The handler of ${JSON.stringify(job.queue)} gave a reply that breaks its contract at ${listPaths(issues)}`,
    );
    throw badReply(issues);
  }

  async function* checkedItems(items: AsyncIterable<unknown>, job: Job): AsyncGenerator<unknown> {
    for await (const item of items) yield await checked(item, job);
  }

  return async (body, ctx) => {
    const job = JobContext.jobOf(ctx);
    const { value, issues } = await validate(contract.request, body);
    if (issues) throw schemaError(400, 'INVALID_REQUEST', 'The body', issues);
    if (!job.wanted()) throw ctx.signal.reason;
    const result = await handler(value, ctx);
    if (result instanceof Error) throw result;
    // Skip validation: nobody reads the result of a one-way message, and its work is done.
    if (job.responder.dropResult) return result;
    // A plain function can return a generator too, and only now can discovery learn that the handler streams.
    const { registration } = job;
    if (registration && isAsyncIterable(result) && !registration.route.dialect) registration.streams = true;
    if (isAsyncIterable(result)) return checkedItems(stoppable(job, result), job);
    const { body: content, options } = result instanceof HandlerReply ? result : { body: result, options: undefined };
    if ((options?.status ?? 200) >= 400) return result;
    if (options && isStream(content)) return new HandlerReply(checkedItems(stoppable(job, content), job), options);
    if (contract.streams) {
      const message = 'must come from an async generator, because the contract streams';
      logger.error(job.logFields, `The reply of ${JSON.stringify(job.queue)} ${message}`);
      throw badReply([{ path: '', message }]);
    }
    await checked(content, job);
    return result;
  };
}
