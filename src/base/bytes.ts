/**
 * A copy that is the whole of its own ArrayBuffer. Received bytes share the socket's buffer with other messages, so a
 * user who transferred that buffer to a worker thread would take those messages away. `Buffer.from` shares a pool.
 */
export function unsharedCopy(bytes: Buffer): Buffer {
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
}
