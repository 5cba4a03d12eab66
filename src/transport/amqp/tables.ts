import { isTyped } from '../../wire/headers.js';
import { ByteString, type Headers } from '../../wire/message.js';

// AMQP's field tables, which hold a message's headers.

/** py-amqp 5.1 misreads the 8-bit and 16-bit types, so every integer that fits goes as 32 bits. */
export const isInt32 = (value: number): boolean => Number.isInteger(value) && value >= -(2 ** 31) && value < 2 ** 31;

/** The bytes that a table takes on the wire. */
export function tableSize(table: Headers | undefined): number {
  let size = 4;
  for (const name in table) if (table[name] !== undefined) size += 1 + Buffer.byteLength(name) + fieldSize(table[name]);
  return size;
}

/** Includes the byte that names the type. */
function fieldSize(value: unknown): number {
  if (typeof value === 'string' || Buffer.isBuffer(value)) return 5 + Buffer.byteLength(value);
  if (typeof value === 'number') return isInt32(value) ? 5 : 9;
  if (value instanceof ByteString) return 5 + value.bytes.length;
  if (typeof value === 'boolean') return 2;
  if (Array.isArray(value)) return value.reduce((size: number, item) => size + fieldSize(item), 5);
  if (typeof value !== 'object' || value === null) return 1;
  if (isTyped(value)) return value['!'] === 'decimal' ? 6 : 9;
  return 1 + tableSize(value as Headers);
}
