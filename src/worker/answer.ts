import { Readable } from 'node:stream';
import type { Logger } from '../base/log.js';
import { checkBodySize, decodeBody, mediaType, TEXT_TYPE } from '../wire/body.js';
import { badReply, Failure, ReplyError } from '../wire/errors.js';
import { checkHeaderSize, encodeHeaders, isReservedHeader } from '../wire/headers.js';
import { type Limits, type Message, REPLY, REQUEST, type Unchecked } from '../wire/message.js';
import { discard, isAsyncIterable, isStream, isWebBody, muteErrors } from '../wire/readable.js';
import { encodeFailure, INTERNAL, statusOf } from '../wire/reply.js';
import { type Context, JobContext } from './context.js';
import type { Job } from './job.js';
import { collect, ItemList } from './replies/collect.js';
import { speaksBareJson } from './replies/golevelup.js';
import { contentTypeIn, encodeResult, HandlerReply, type ReplyOptions } from './reply.js';

/** Returns the reply's body, or `reply(body, options)`; throws a `ReplyError` to fail the call. */
export type Handler<Body = Unchecked, Result = unknown> = (body: Body, ctx: Context) => Result | Promise<Result>;

/** These headers describe how a fetch Response was transferred, and would be wrong on the reply. */
const HOP_HEADER = /^(connection|content-(encoding|length|type)|keep-alive|transfer-encoding)$/;
const BOM = '\uFEFF';

/** Runs a handler and turns its result or error into the reply, or into `undefined` if no reply is wanted. */
export async function answer(job: Job, handler: Handler, limits: Limits, logger: Logger): Promise<Message | undefined> {
  let content: unknown;
  try {
    const body = readRequest(job, limits);
    const result = await handler(body, new JobContext(job, limits));
    if (result instanceof Error) throw result;
    content = result instanceof HandlerReply ? result.body : result;
    if (job.responder.dropResult || job.cutShort()) muteErrors(content);
    if (job.responder.dropResult) return await job.responder.dropResult(job, result, limits);
    if (isAsyncIterable(result) || isStream(content) || isWebBody(content)) {
      return await answerWithContent(
        job,
        content as AsyncIterable<unknown>,
        result instanceof HandlerReply ? result.options : undefined,
        limits,
      );
    }
    return job.cutShort() ? undefined : encodeResult(result, limits, speaksBareJson(job.request, body));
  } catch (thrown) {
    discard(content);
    if (job.wanted()) return failureReply(job, thrown, limits, logger);
    // The job has stopped, so the abort probably caused this error. The caller must see its own timeout, not a 500.
    const lateRefusal = job.stopped === 'expired' && thrown instanceof ReplyError && !job.cutShort();
    return lateRefusal && job.responder.keepsLateRefusals ? failureReply(job, thrown, limits, logger) : undefined;
  }
}

/** Answers with a stream, a generator, a Blob or a Response, whose content has yet to be read. */
async function answerWithContent(
  job: Job,
  content: AsyncIterable<unknown> | Blob | FormData | Response,
  given: ReplyOptions | undefined,
  limits: Limits,
): Promise<Message | undefined> {
  let [items, options] = [content as AsyncIterable<unknown>, given];
  if (isWebBody(content)) {
    const response = 'status' in content ? content : new Response(content);
    const contentType = contentTypeIn(given ?? {}) ?? response.headers.get('content-type') ?? undefined;
    items = response.body ?? Readable.from([], { objectMode: false });
    const own = [...response.headers].filter(([name]) => !HOP_HEADER.test(name) && !isReservedHeader(name));
    const headers = { ...Object.fromEntries(own), ...encodeHeaders(given?.headers) };
    options = { headers, contentType, status: given?.status ?? response.status };
  } else if ((given?.status ?? 200) < 400 && job.responder.sendItems)
    return job.responder.sendItems(job, items, limits);
  const body = await collect(job, items, options && contentTypeIn(options), limits.maxBodyBytes);
  if (!body) return undefined;
  const reply = encodeResult(options ? new HandlerReply(body, options) : body, limits, false);
  // A contract describes a single item, so the caller has to be told that this body is a list of items.
  if (body instanceof ItemList) reply.headers = { ...reply.headers, [REPLY.list]: true };
  return reply;
}

/** Whether the request may be a text file, whose byte-order mark is dropped. A string sent by `call` keeps its BOM. */
function isTextFile({ contentType = '', headers = {} }: Message): boolean {
  const isOwnString = contentType === TEXT_TYPE && REQUEST.deadline in headers && !(REQUEST.http in headers);
  return !isOwnString && mediaType(contentType).startsWith('text/');
}

function readRequest({ request }: Job, { maxBodyBytes }: Limits): unknown {
  try {
    checkBodySize(request.body.length, maxBodyBytes);
    const body = decodeBody(request, maxBodyBytes);
    return typeof body === 'string' && body.startsWith(BOM) && isTextFile(request) ? body.slice(1) : body;
  } catch (failure) {
    const { code, message } = failure as Failure;
    throw new ReplyError(`The worker cannot read the request: ${message}`, {
      status: code === 'TOO_LARGE' ? 413 : 400,
      code,
    });
  }
}

function failureReply(job: Job, thrown: unknown, limits: Limits, logger: Logger): Message {
  let err = thrown;
  if (thrown instanceof ReplyError) {
    try {
      const headers = encodeHeaders(thrown.headers);
      checkHeaderSize(headers, limits.maxHeaderBytes);
      const message = encodeFailure(thrown, headers);
      // `statusOf` throws if the error was given an invalid status after it was constructed.
      statusOf(message);
      checkBodySize(message.body.length, Math.max(limits.maxBodyBytes, 1024));
      return message;
    } catch (failure) {
      err = failure;
    }
  }
  const fields = job.logFields;
  const handler = `The handler of ${JSON.stringify(job.queue)}`;
  job.responder.noteHiddenError?.(job, err);
  if (!(err instanceof Failure)) {
    logger.error({ ...fields, err }, `${handler} threw`);
    return encodeFailure(INTERNAL);
  }
  logger.error(fields, `${handler} gave a reply that cannot be sent: ${err.message}`);
  // If the handler has a contract, name the offending field to the caller, as for any reply that breaks a contract.
  const { issues } = err.details;
  if (issues && job.registration?.route.contract) return encodeFailure(badReply(issues));
  if (err.code !== 'TOO_LARGE') return encodeFailure(INTERNAL);
  return encodeFailure({ status: 500, code: 'REPLY_TOO_LARGE', message: `The reply cannot be sent: ${err.message}` });
}
