import { ENHANCER_KEY_TO_SUBTYPE_MAP } from '@nestjs/common/constants.js';
import type { Observable } from 'rxjs';
import { checkOptions, text } from '../../base/options.js';
import type { Contract, Input, Output, Schema } from '../../wire/contract.js';
import { checkTarget } from '../../wire/route.js';
import type { Target } from '../../wire/target.js';
import type { Handler } from '../../worker/answer.js';
import { type HandlerOptions, handlerRules } from '../../worker/options.js';
import type { HandlerReply } from '../../worker/reply.js';
import type { Answer as WorkerAnswer } from '../../worker/types.js';

export interface HandleOptions extends HandlerOptions {
  /** The name of the connection whose worker runs the method. Default: the unnamed connection. */
  connection?: string;
}

export type Method = (...args: unknown[]) => unknown;

/** The arguments of one `@Handle`. */
export interface Binding {
  target: Target | Contract;
  options: HandleOptions;
}

type Answer<Body> = Body | HandlerReply<Body> | AsyncIterable<Body> | Observable<Body>;

type DecoratorOf<Expected> = <Method extends Expected>(
  prototype: object,
  name: string | symbol,
  descriptor: TypedPropertyDescriptor<Method>,
) => void;

/** The keys of the metadata that lists guards, interceptors, pipes and filters. */
export const ENHANCER_KEYS: string[] = Object.keys(ENHANCER_KEY_TO_SUBTYPE_MAP);

/** Bindings are kept by prototype and name, because another decorator may replace the method's function. */
const bindings = new WeakMap<object, Map<string | symbol, Binding[]>>();

/**
 * Makes a method of a provider or a controller the handler for a target. It takes the options of `worker.handle`.
 *
 * @example
 * class Users {
 *   \@Handle('users.get', { concurrency: 10 })
 *   get({ id }: { id: string }, ctx: Context) {
 *     return { id, name: 'Ada' };
 *   }
 * }
 */
export function Handle(target: Target, options?: HandleOptions): MethodDecorator;
export function Handle<Q extends Schema, R extends Schema, S extends boolean = boolean>(
  contract: Contract<Q, R, S>,
  options?: HandleOptions,
): DecoratorOf<Handler<Output<Q>, [S] extends [true] ? WorkerAnswer<R, S> : Answer<Input<R>>>>;
export function Handle(target: Target | Contract, options: HandleOptions = {}): MethodDecorator {
  checkTarget('@Handle', target);
  checkOptions('@Handle', options, { ...handlerRules, connection: text });
  return (prototype, name, descriptor) => {
    if (typeof prototype === 'function' || typeof descriptor?.value !== 'function') {
      throw new TypeError('@Handle: only a method that is not static can be a handler');
    }
    const methods = bindings.get(prototype) ?? new Map<string | symbol, Binding[]>();
    methods.set(name, [...(methods.get(name) ?? []), { target, options }]);
    bindings.set(prototype, methods);
  };
}

/** The bindings of each method. An overriding method inherits them, unless it has a `@Handle` of its own. */
export function bindingsOf(instance: object | null): Map<string | symbol, Binding[]> {
  if (instance === null) return new Map();
  return new Map([...bindingsOf(Object.getPrototypeOf(instance)), ...(bindings.get(instance) ?? [])]);
}

/** The method with its metadata. An override that inherits `@Handle` also inherits the base's guards and roles. */
export function decoratedMethod(instance: object, name: string | symbol): Method {
  const own: Method | undefined = Object.getOwnPropertyDescriptor(instance, name)?.value;
  if (own && bindings.get(instance)?.has(name)) return own;
  const inherited = decoratedMethod(Object.getPrototypeOf(instance), name);
  if (typeof own !== 'function' || Reflect.getOwnMetadataKeys(own).length === 0) return inherited;
  const merged = Object.defineProperty(own.bind(instance), 'name', { value: own.name });
  for (const key of [inherited, own].flatMap((method) => Reflect.getOwnMetadataKeys(method))) {
    const [base, added] = [Reflect.getOwnMetadata(key, inherited), Reflect.getOwnMetadata(key, own)];
    Reflect.defineMetadata(
      key,
      ENHANCER_KEYS.includes(key) ? [...(base ?? []), ...(added ?? [])] : (added ?? base),
      merged,
    );
  }
  return merged;
}
