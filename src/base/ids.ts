import { v4 as uuid } from 'uuid';

const HEX = Array.from({ length: 4096 }, (_, n) => n.toString(16).padStart(3, '0'));
let prefix = '';
let count = HEX.length;

/**
 * A UUID that is unique but not secret: runs of 4,096 share all but their last three digits. A random one joins twenty
 * pieces, which is a twentieth of the cost of a packed call.
 */
export function nextId(): string {
  if (count === HEX.length) {
    prefix = uuid().slice(0, -3);
    count = 0;
  }
  return prefix + HEX[count++];
}
