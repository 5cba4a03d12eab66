import { isUtf8 } from 'node:buffer';
import { messageOf } from '../base/log.js';
import { copyOf, publishConfirmed } from '../transport/copy.js';
import type { Link } from '../transport/link.js';
import type { Channel, Delivery, Outgoing } from '../transport/transport.js';
import { numberIn, userHeaders } from '../wire/headers.js';
import { REQUEST } from '../wire/message.js';
import { COUNTED, PARKED, parkedQueueOf, secondParkedQueueOf } from '../wire/parking.js';
import { isName, nameRule } from '../wire/target.js';
import { type Command, type Flags, UsageError } from './command.js';
import { BROKER_OPTIONS, brokerOf, createLink } from './connect.js';
import { countOf } from './count.js';
import { resetDeliveryCounts, takeAll } from './parked-queues.js';
import { printable, printableJson } from './terminal.js';

const PREVIEW_LENGTH = 200;
/** A replay drops these headers, about the caller, who has gone, and about earlier runs. The parked id is kept. */
const STALE_HEADERS = [
  ...[REQUEST.deadline, REQUEST.maxWait, REQUEST.window, REQUEST.windowBytes, ...Object.values(COUNTED)],
  ...[PARKED.at, PARKED.reason, 'x-death'],
];

export const parked: Command = {
  help: `Usage: stashbridge parked <queue> [options]

Lists the requests that workers took out of <queue> and parked, oldest first. The name of the parked queue
itself, as a worker logs it, works too.

Options:
  -u, --url <url>      the broker (default: AMQP_URL, else amqp://localhost)
  -c, --config <file>  use a gateway config's url, tls and passwordFile
      --replay         put them back in <queue>, to run with no deadline and no reply
      --drop           delete them
      --id <id>        only the request with this id or correlation id; may be repeated
      --reason <text>  only the requests whose reason contains this text; may be repeated
      --json           print one JSON object a line, with the headers and the whole body

Examples:
  stashbridge parked users.get
  stashbridge parked users.get --replay --id 0b9d6c1e-52f0-4c0e-9a55-7d1f3f6f1a42`,
  options: {
    ...BROKER_OPTIONS,
    replay: { type: 'boolean' },
    drop: { type: 'boolean' },
    id: { type: 'string', multiple: true },
    reason: { type: 'string', multiple: true },
    json: { type: 'boolean' },
  },
  maxPositionals: 1,
  async run(flags, [name]) {
    const queue = name?.replace(/^stashbridge\.parked(-2)?\./, '');
    if (!isName(queue)) throw new UsageError(`expected a queue, such as users.get: ${nameRule.expected}`);
    if (flags.replay && flags.drop) throw new UsageError('expected --replay or --drop, not both');
    // An empty `--reason`, as from an unset shell variable, would match every request.
    if (flags.reason?.includes('')) throw new UsageError('expected --reason to have some text');
    const link = createLink(await brokerOf(flags), 'parked');
    try {
      await link.start();
      await link.withChannel((channel) => goThrough(link, channel, queue, flags));
    } finally {
      await link.close(Promise.resolve());
    }
  },
};

async function goThrough(link: Link, channel: Channel, queue: string, flags: Flags): Promise<void> {
  const taken = new Map<string, Delivery[]>();
  for (const name of [parkedQueueOf(queue), secondParkedQueueOf(queue)])
    taken.set(name, await takeAll(link, channel, name));
  const all = [...taken.values()].flat();
  if (all.length === 0 && (await countOf(link, queue)) === 'missing')
    throw new Error(`there is no queue ${quote(queue)}, and nothing of it is parked; check the name`);
  const acked = new Set<Delivery>();
  const ack = (request: Delivery): Promise<void> => {
    acked.add(request);
    channel.ack(request.tag, false);
    return channel.sync();
  };
  try {
    await actOn(all, link, queue, flags, ack);
  } finally {
    for (const [name, requests] of taken) {
      await resetDeliveryCounts(
        link,
        channel,
        name,
        requests.filter((request) => !acked.has(request)),
      );
    }
  }
}

async function actOn(
  requests: Delivery[],
  link: Link,
  queue: string,
  flags: Flags,
  ack: (request: Delivery) => Promise<void>,
): Promise<void> {
  const { replay, drop, id: ids, reason: texts = [''], json } = flags;
  const hasId = (request: Delivery, id: string): boolean => id === idOf(request) || id === request.correlationId;
  const missing = ids?.find((id) => !requests.some((request) => hasId(request, id)));
  if (missing !== undefined) throw new Error(`no parked request of ${quote(queue)} has the id ${quote(missing)}`);
  const chosen = requests
    .filter((request) => ids?.some((id) => hasId(request, id)) ?? true)
    .filter(({ headers }) => texts.some((text) => (textIn(headers?.[PARKED.reason]) ?? '').includes(text)));
  // A worker that gets no publisher confirm parks the request again under the same id, so replay each id only once.
  const replayed = new Set<unknown>();
  for (const [done, request] of chosen.entries()) {
    try {
      if (replay && !replayed.has(idOf(request))) await publishConfirmed(link, queue, toReplay(request));
      replayed.add(idOf(request) ?? request);
      if (replay || drop) await ack(request);
    } catch (error) {
      throw new Error(`stopped after ${done} of ${chosen.length}, and the rest are still parked: ${messageOf(error)}`);
    }
    console.log('%s', json ? printableJson(describe(request)) : toLines(request));
  }
  const count = `${chosen.length} parked ${chosen.length === 1 ? 'request' : 'requests'}`;
  if (!json) console.log('%s', `${replay ? 'Replayed ' : drop ? 'Dropped ' : ''}${count} of ${quote(queue)}.`);
}

function toReplay(request: Delivery): Outgoing {
  const removed = Object.fromEntries(STALE_HEADERS.map((name) => [name, undefined]));
  // The request is replayed as a one-way message, so that a worker parks it again if it fails again.
  const copy = copyOf(request, { ...removed, [REQUEST.accept]: 'none' });
  return { ...copy, replyTo: undefined, persistent: true };
}

const textIn = (value: unknown): string | undefined => (typeof value === 'string' ? value : undefined);
const idOf = (request: Delivery): string | undefined => textIn(request.headers?.[PARKED.id]);

function parkedAt({ headers }: Delivery): string | null {
  return new Date(numberIn(headers?.[PARKED.at])).toJSON();
}

function describe(request: Delivery): object {
  const { correlationId, contentType, contentEncoding, headers, body } = request;
  return {
    id: idOf(request),
    correlationId,
    parkedAt: parkedAt(request),
    reason: textIn(headers?.[PARKED.reason]),
    contentType,
    contentEncoding,
    headers: userHeaders(headers),
    ...(isUtf8(body) ? { body: body.toString() } : { bodyBase64: body.toString('base64') }),
  };
}

function toLines(request: Delivery): string {
  const { correlationId, contentType, headers, body } = request;
  const text = isUtf8(body) ? body.toString('utf8', 0, 4 * PREVIEW_LENGTH) : '';
  const preview = text.length > PREVIEW_LENGTH ? `${text.slice(0, PREVIEW_LENGTH)}…` : text;
  const lines = [
    `${idOf(request) ?? '(no id)'}  ${parkedAt(request) ?? ''}`,
    `  reason:         ${textIn(headers?.[PARKED.reason]) ?? '(none)'}`,
    `  correlation id: ${correlationId ?? '(none)'}`,
    `  body:           ${body.length} bytes${contentType ? ` of ${contentType}` : ''}${preview && `: ${preview}`}`,
  ];
  return lines.map(printable).join('\n');
}

const quote = (text: string): string => JSON.stringify(text);
