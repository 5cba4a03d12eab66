import { Transform } from 'node:stream';
import { proxyTo } from './fixtures.js';

const METHODS = { '50.10': 'declare', '60.20': 'consume' };

/**
 * A proxy that keeps a declare or consume from the broker if `hangs(method, queue)` says so. As on a RabbitMQ that waits
 * for a crashed node, nothing more is answered on that channel, not even its close. `withheld` lists the queues.
 */
export async function relayTo(url, hangs) {
  const withheld = [];
  function rewrite() {
    const stuck = new Set();
    let unread = Buffer.alloc(0);
    // The protocol header comes first, and is not a frame.
    let greeted = false;
    const nextSize = () => (!greeted ? 8 : unread.length < 7 ? Infinity : unread.readUInt32BE(3) + 8);
    return new Transform({
      transform(chunk, _encoding, done) {
        unread = Buffer.concat([unread, chunk]);
        for (let size = nextSize(); size <= unread.length; size = nextSize()) {
          const frame = unread.subarray(0, size);
          unread = unread.subarray(size);
          greeted = true;
          const method = frame[0] === 1 && METHODS[`${frame.readUInt16BE(7)}.${frame.readUInt16BE(9)}`];
          const queue = method && frame.toString('utf8', 14, 14 + frame[13]);
          if (method && hangs(method, queue)) {
            stuck.add(frame.readUInt16BE(1));
            withheld.push(queue);
          }
          if (!stuck.has(frame.readUInt16BE(1))) this.push(frame);
        }
        done();
      },
    });
  }
  return Object.assign(await proxyTo(url, { rewrite }), { withheld });
}
