import type { ServerResponse } from 'node:http';
import { Stream } from '../bridge/replies/stream.js';
import { BridgeError } from '../wire/errors.js';
import type { Endpoint, Outgoing } from './endpoint.js';
import { bytesAsBase64, problemOf, withTitle } from './response/problem.js';

/** Until the first event or this long, a failure can still have a status of its own. */
const HEADERS_AFTER = 1000;

class Progress {
  constructor(readonly value: unknown) {}
}

/** Answers with server-sent events. Throws a failure that comes before the response has begun. */
export async function sendEvents(endpoint: Endpoint, outgoing: Outgoing, res: ServerResponse): Promise<void> {
  const stream = new Stream(endpoint.core);
  stream.headers = outgoing.headers;
  const keepAlive = endpoint.options.keepAlive ?? 15_000;
  let timer = setTimeout(ping, Math.min(keepAlive, HEADERS_AFTER));
  // An app may send the stream's headers itself, before the route.
  let begun = res.headersSent;
  let wake: (() => void) | undefined;
  res.on('drain', () => wake?.());
  res.on('close', () => {
    stream.abort('the client left');
    wake?.();
  });

  /** Something else in the app, such as a timeout middleware, has answered or has ended the response. */
  const isTaken = (): boolean => res.writableEnded || (res.headersSent && !begun);

  function write(text: string): void {
    if (isTaken()) {
      stream.abort('the response has ended');
      return;
    }
    if (!begun) {
      begun = true;
      // no-transform and the last header keep proxies and compression from holding events back.
      res.writeHead(200, {
        'content-type': 'text/event-stream',
        'cache-control': 'no-store, no-transform',
        'x-accel-buffering': 'no',
      });
    }
    res.write(text);
  }
  function ping(): void {
    if (!res.writableNeedDrain) write(': keep-alive\n\n');
    timer = setTimeout(ping, keepAlive);
  }
  /** Data is always JSON, which has no line breaks for a worker's text to forge an event with. */
  const send = (event: string, data: unknown): void =>
    write(`${event && `event: ${event}\n`}data: ${JSON.stringify(bytesAsBase64(data) ?? null)}\n\n`);

  try {
    const onProgress = (value: unknown): void => stream.insert(new Progress(value));
    const options = { ...outgoing.options, fallback: undefined, onProgress };
    for await (const item of stream.items(endpoint.target, outgoing.body, options)) {
      if (res.destroyed || isTaken()) return;
      if (item instanceof Progress) send('progress', item.value);
      else send('', item);
      if (res.writableNeedDrain)
        await new Promise<void>((resolve) => {
          wake = resolve;
        });
    }
    send('end', null);
  } catch (error) {
    if (!begun || !(error instanceof BridgeError)) throw error;
    send('error', withTitle(problemOf(error)));
  } finally {
    clearTimeout(timer);
  }
  if (!isTaken()) res.end();
}
