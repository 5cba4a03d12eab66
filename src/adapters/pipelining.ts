import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';

/** For each connection, the pipelined responses that are queued behind the response being sent. */
const queues = new WeakMap<Socket, Set<ServerResponse>>();
const dropped = new WeakSet<ServerResponse>();

/**
 * When a client pipelines requests and disconnects, Node closes only the response that is being sent. This also closes
 * `res` if it is queued behind that response, so that its `close` listeners learn that the client has left.
 */
export function closeWithConnection(req: IncomingMessage, res: ServerResponse): void {
  if (res.socket !== null || res.destroyed || !req.socket) return;
  if (req.socket.destroyed) {
    drop(res);
    return;
  }
  const queue = queueOf(req.socket);
  queue.add(res);
  res.once('socket', () => queue.delete(res));
}

/** Whether the connection closed while this response was still queued, so that none of it was sent. */
export const wasDropped = (res: ServerResponse): boolean => dropped.has(res);

function queueOf(socket: Socket): Set<ServerResponse> {
  const known = queues.get(socket);
  if (known) return known;
  const queue = new Set<ServerResponse>();
  queues.set(socket, queue);
  socket.once('close', () => queue.forEach(drop));
  return queue;
}

function drop(res: ServerResponse): void {
  // `close` must be emitted exactly once, and only some Node versions emit it for a response without a socket.
  const closing = setImmediate(() => res.emit('close'));
  res.once('close', () => clearImmediate(closing));
  dropped.add(res);
  res.destroy();
}
