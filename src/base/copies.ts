// A bundler may load this package more than once in a process, as Next.js does for pages and for routes. Copies of the
// same version recognise each other's objects. Copies of different versions do not, because their internals may differ.
import { VERSION } from './version.js';

/** Returns a symbol that is the same in every loaded copy of this version of the package. */
export const sharedKey = (name: string): symbol => Symbol.for(`stashbridge@${VERSION} ${name}`);

/** Returns one value per name for all loaded copies of the package: the `value` that the first caller passed. */
export function shared<Value>(name: string, value: Value): Value {
  const all = globalThis as unknown as Record<symbol, Value | undefined>;
  all[sharedKey(name)] ??= value;
  return all[sharedKey(name)] as Value;
}

/** Makes `instanceof` work across copies of the package. The keys give the names, since a minifier renames classes. */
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
