import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';

/** The responses that wait for their turn on each connection. */
const queues = new WeakMap<Socket, Set<ServerResponse>>();
const dropped = new WeakSet<ServerResponse>();

/**
 * When a client pipelines requests and disconnects, Node closes only the response whose turn it is. This closes one
 * that is waiting behind it too, so that whatever listens for `close` learns that the client has left.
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

/** Whether the connection closed before this response had its turn, so that none of it was sent. */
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
  // `close` must come once, whether or not this version of Node emits it for a response without a socket.
  const closing = setImmediate(() => res.emit('close'));
  res.once('close', () => clearImmediate(closing));
  dropped.add(res);
  res.destroy();
}
