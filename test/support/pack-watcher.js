import { Transform } from 'node:stream';

const MAGIC = 'SBP1';
const HEAD = MAGIC.length + 4;
const ROW_LENGTH = 6;

/**
 * Counts the packs that clients send through a proxy, and the messages in them. Give `rewrite` to the proxy.
 * It reads the bytes on the wire, so it relies on nothing that a bridge or worker says about itself.
 */
export function packWatcher() {
  const seen = {
    packs: 0,
    items: 0,
    rewrite() {
      let rest = Buffer.alloc(0);
      return new Transform({
        transform(chunk, _encoding, done) {
          rest = count(Buffer.concat([rest, chunk]));
          done(null, chunk);
        },
      });
    },
  };

  /** Returns the bytes that may begin a pack whose table has not come whole. */
  function count(bytes) {
    for (let from = 0; ; ) {
      const start = bytes.indexOf(MAGIC, from);
      if (start === -1) return bytes.subarray(1 - MAGIC.length);
      const end = start + HEAD > bytes.length ? Infinity : start + HEAD + bytes.readUInt32BE(start + MAGIC.length);
      if (end > bytes.length) return bytes.subarray(start);
      seen.packs++;
      seen.items += JSON.parse(bytes.subarray(start + HEAD, end)).length / ROW_LENGTH;
      from = end;
    }
  }
  return seen;
}
