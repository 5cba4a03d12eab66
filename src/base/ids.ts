import { v4 as uuid } from 'uuid';

const HEX = Array.from({ length: 4096 }, (_, n) => n.toString(16).padStart(3, '0'));
let prefix = '';
let count = HEX.length;

/**
 * Returns a UUID that is unique but guessable. Making a random UUID for each call would cost 5% of a packed call's
 * time, so every 4,096 ids share a random prefix and differ only in their last three digits.
 */
export function nextId(): string {
  if (count === HEX.length) {
    prefix = uuid().slice(0, -3);
    count = 0;
  }
  return prefix + HEX[count++];
}
