import type { Reader, ReaderBudget } from './reader-budget.js';
import { type HttpRequest, isOver } from './request/request.js';
import type { MaybeResponse } from './response/response.js';

/** A socket accepts this many bytes at once, so a reply up to this size is not counted in the budget or split up. */
const PIECE = 64 * 1024;

/** Counts a large reply in the budget until its response closes. `bytes` is its size if the app writes the body. */
export function holdUntilRead(
  budget: ReaderBudget,
  request: HttpRequest,
  response: MaybeResponse,
  bytes?: number,
): MaybeResponse {
  const body = response?.body as Buffer | string | undefined;
  const length = bytes ?? body?.length ?? 0;
  if (length <= PIECE || request.method === 'HEAD' || isOver(request)) return response;
  const reader = {
    readAt: performance.now(),
    disconnect(): void {
      budget.release(reader);
      request.disconnect();
    },
  };
  budget.hold(reader, length);
  request.onClose(() => budget.release(reader));
  if (response && body) {
    const whole = typeof body === 'string' ? Buffer.from(body) : body;
    response.setHeader('content-length', String(whole.length)).body = whole;
    response.pieces = piecesOf(whole, reader);
  }
  return response;
}

async function* piecesOf(body: Buffer, reader: Reader): AsyncIterableIterator<Buffer> {
  for (let at = 0; at < body.length; at += PIECE) {
    reader.readAt = performance.now();
    yield body.subarray(at, at + PIECE);
  }
}
