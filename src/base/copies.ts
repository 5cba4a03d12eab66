// A bundler may load this package more than once in a process, as Next.js does for pages and for routes. Copies of one
// version recognise each other's objects. Those of different versions do not, because their internals may differ.
import { VERSION } from './version.js';

/** A key that is the same in every copy. */
export const sharedKey = (name: string): symbol => Symbol.for(`stashbridge@${VERSION} ${name}`);

/** The value that the first copy gave for this name. */
export function shared<Value>(name: string, value: Value): Value {
  const all = globalThis as unknown as Record<symbol, Value | undefined>;
  all[sharedKey(name)] ??= value;
  return all[sharedKey(name)] as Value;
}

/** Makes `instanceof` hold for the instances of every copy. The keys name the classes, which a minifier renames. */
export function brand(classes: Record<string, { prototype: object }>): void {
  for (const [name, type] of Object.entries(classes)) {
    const key = sharedKey(name);
    Object.defineProperty(type.prototype, key, { value: true });
    Object.defineProperty(type, Symbol.hasInstance, {
      configurable: true,
      value(this: unknown, value: Record<symbol, unknown> | undefined): boolean {
        // A subclass inherits this method, and must not claim the instances of its parent.
        if (this !== type) return Function.prototype[Symbol.hasInstance].call(this, value);
        return typeof value === 'object' && value !== null && key in value;
      },
    });
  }
}
