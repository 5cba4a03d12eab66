/**
 * Copies bytes into an ArrayBuffer of their own. Received bytes share the socket's buffer, so transferring that buffer
 * to a worker thread would detach other messages too. `Buffer.from` would not help, because it uses a shared pool.
 */
export function unsharedCopy(bytes: Buffer): Buffer {
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
}
