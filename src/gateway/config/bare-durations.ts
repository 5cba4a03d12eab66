import type { KeyPath, YamlFile } from './yaml-file.js';

/** The keys of durations that are often less than a second. */
const SHORT = new Set<unknown>(['timeout', 'after', 'connectTimeout', 'resetTimeout', 'delay']);
/** The keys of durations that other tools count in seconds, and that are often minutes or hours. */
const LONG = /^(interval|retention|maxAge|grace|keepAlive|(headers|request|read|keepAlive)Timeout)$/;
/** Keys that hold the user's own data, in which a key such as `timeout` is not a gateway setting. */
const DATA = new Set<unknown>(['fallback', 'schema', 'replySchema', 'target']);

/**
 * Guesses whether a number without a unit was meant as seconds. Nobody means 30 ms by `30`, or 3.6 s by `3600`, which
 * is a round number only as seconds.
 */
function meansSeconds(key: string, number: number): boolean {
  if (!SHORT.has(key) && !LONG.test(key)) return false;
  const isRoundInMilliseconds = number % (SHORT.has(key) ? 100 : 500) === 0;
  return number > 0 && (number < 100 || (number % 60 === 0 && !isRoundInMilliseconds));
}

/** A warning for each duration that has no unit, and so is in milliseconds, but was surely meant as seconds. */
export function findBareSeconds(file: YamlFile, value: unknown = file.value, path: KeyPath = []): string[] {
  const key = path.at(-1);
  if (DATA.has(key)) return [];
  if (typeof value === 'object' && value !== null) {
    const members = Array.isArray(value) ? [...value.entries()] : Object.entries(value);
    return members.flatMap(([step, member]) => findBareSeconds(file, member ?? null, [...path, step]));
  }
  const number = Number(value);
  if (!meansSeconds(String(key), number)) return [];
  return [file.describe(path, `${number} means ${number} ms; write ${number}s for seconds, or ${number}ms to keep it`)];
}
