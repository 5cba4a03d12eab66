import type { Observable } from 'rxjs';
import { checkOptions } from '../../base/options.js';
import type { Contract, Input, Output, Schema } from '../../wire/contract.js';
import { checkTarget } from '../../wire/route.js';
import type { Target } from '../../wire/target.js';
import type { Handler } from '../../worker/answer.js';
import { type HandlerOptions, handlerRules } from '../../worker/options.js';
import type { HandlerReply } from '../../worker/reply.js';

/** The arguments of one `@Handle`. */
export interface Binding {
  target: Target | Contract;
  options: HandlerOptions;
}

type Answer<Body> = Body | HandlerReply<Body> | AsyncIterable<Body> | Observable<Body>;

type DecoratorOf<Expected> = <Method extends Expected>(
  prototype: object,
  name: string | symbol,
  descriptor: TypedPropertyDescriptor<Method>,
) => void;

/** Bindings are kept by prototype and name, because another decorator may replace the method's function. */
const bindings = new WeakMap<object, Map<string | symbol, Binding[]>>();

/**
 * Has a method of a provider or a controller answer the calls to a target. The options are those of `worker.handle`.
 *
 * @example
 * class Users {
 *   \@Handle('users.get', { concurrency: 10 })
 *   get({ id }: { id: string }, ctx: Context) {
 *     return { id, name: 'Ada' };
 *   }
 * }
 */
export function Handle(target: Target, options?: HandlerOptions): MethodDecorator;
export function Handle<Q extends Schema, R extends Schema>(
  contract: Contract<Q, R>,
  options?: HandlerOptions,
): DecoratorOf<Handler<Output<Q>, Answer<Input<R>>>>;
export function Handle(target: Target | Contract, options: HandlerOptions = {}): MethodDecorator {
  checkTarget('@Handle', target);
  checkOptions('@Handle', options, handlerRules);
  return (prototype, name, descriptor) => {
    if (typeof prototype === 'function' || typeof descriptor?.value !== 'function') {
      throw new TypeError('@Handle: only a method that is not static can be a handler');
    }
    const methods = bindings.get(prototype) ?? new Map<string | symbol, Binding[]>();
    methods.set(name, [...(methods.get(name) ?? []), { target, options }]);
    bindings.set(prototype, methods);
  };
}

/** The bindings of each method. An override inherits them, unless it has a `@Handle` of its own. */
export function bindingsOf(instance: object | null): Map<string | symbol, Binding[]> {
  if (instance === null) return new Map();
  return new Map([...bindingsOf(Object.getPrototypeOf(instance)), ...(bindings.get(instance) ?? [])]);
}
