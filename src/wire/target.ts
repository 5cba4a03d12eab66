import { rule } from '../base/options.js';
import type { Pattern } from './dialects/dialect.js';

/** Where a call goes: a queue, an exchange and a routing key, or a pattern on a NestJS queue. */
export type Target =
  | string
  | { queue: string }
  | { exchange: string; routingKey?: string }
  | { queue: string; pattern: Pattern; dialect: 'nest' };

/** Whether a name, routing key or content type fits AMQP's 255-byte short string. Any 85 characters always fit. */
export const isShortString = (value: unknown): value is string =>
  typeof value === 'string' && (value.length <= 85 || Buffer.byteLength(value) <= 255);

// Line breaks are refused, because RabbitMQ strips them from a name in a declaration but not when it routes.
export const isName = (value: unknown): value is string =>
  isShortString(value) && value !== '' && !/[\r\n\0]/.test(value);

export const nameRule = rule('a name of 1 to 255 bytes on one line', isName);
export const shortStringRule = rule('a string of at most 255 bytes', isShortString);

const wordsOf = (key: string): string[] => (key === '' ? [] : key.split('.'));

/** Whether a routing key matches a topic exchange's binding key, which may have the wildcards `*` and `#`. */
export function matchesTopic(binding: string, routingKey: string): boolean {
  const words = wordsOf(routingKey);
  // Each entry is a number of leading words that the binding's parts so far can match. Entries are in rising order.
  let counts = [0];
  for (const part of wordsOf(binding)) {
    const [least = Infinity] = counts;
    if (part === '#') counts = [...words.keys(), words.length].filter((count) => count >= least);
    else counts = counts.filter((count) => part === '*' || part === words[count]).map((count) => count + 1);
  }
  return counts.includes(words.length);
}
