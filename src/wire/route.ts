import { isRecord } from '../base/options.js';
import { type Contract, isContract } from './contract.js';
import type { Dialect, Pattern } from './dialects/dialect.js';
import { nest } from './dialects/nest.js';
import { Failure } from './errors.js';
import { isName, isShortString, nameRule, shortStringRule } from './target.js';

const DIALECTS: Dialect[] = [nest];

/** A target that has been validated, and resolved to an exchange and a routing key. */
export interface Route {
  readonly exchange: string;
  readonly routingKey: string;
  /** How errors and metrics name the target. */
  readonly label: string;
  /** Identifies the target. Two different targets can have the same `label`, but never the same `key`. */
  readonly key: string;
  /** A route has both a dialect and a pattern, or neither. */
  readonly dialect?: Dialect;
  readonly pattern?: Pattern;
  readonly contract?: Contract;
}

function invalid(message: string): Failure {
  return new Failure('INVALID_REQUEST', message);
}

function queueRoute(queue: unknown): Route {
  if (!isName(queue)) throw invalid(`the target's queue must be ${nameRule.expected}`);
  return { exchange: '', routingKey: queue, label: queue, key: queue };
}

function patternRoute({ queue, pattern, dialect: given }: Record<string, unknown>): Route {
  const dialect = DIALECTS.find(({ name }) => name === given);
  if (!dialect)
    throw invalid(`a target with a pattern must have dialect: ${DIALECTS.map(({ name }) => `'${name}'`).join(' or ')}`);
  if (typeof pattern !== 'string' && typeof pattern !== 'number' && !isRecord(pattern)) {
    throw invalid("the target's pattern must be a string, a number or an object");
  }
  const route = queueRoute(queue);
  const name = dialect.patternKey(pattern);
  return { ...route, label: `${queue}#${name}`, key: `${queue}\0${name}`, dialect, pattern: pattern as Pattern };
}

export function toRoute(target: unknown): Route {
  if (typeof target === 'string') return queueRoute(target);
  if (!isRecord(target)) throw invalid('the target must be a queue name or { exchange, routingKey }');
  if (isContract(target)) return { ...toRoute(target.target), contract: target };
  const allowed = target.exchange === undefined ? ['queue', 'pattern', 'dialect'] : ['exchange', 'routingKey'];
  const stray = Object.keys(target).find((name) => target[name] !== undefined && !allowed.includes(name));
  if (stray) throw invalid(`the target cannot have "${stray}" beside "${allowed[0]}"`);

  const { exchange, routingKey = '' } = target;
  if ((target.pattern ?? target.dialect) !== undefined) return patternRoute(target);
  if (exchange === undefined) return queueRoute(target.queue);
  if (exchange === '') return queueRoute(routingKey);
  if (!isName(exchange)) throw invalid(`the target's exchange must be ${nameRule.expected}`);
  if (!isShortString(routingKey)) throw invalid(`the target's routingKey must be ${shortStringRule.expected}`);
  const label = routingKey ? `${exchange}/${routingKey}` : exchange;
  return { exchange, routingKey, label, key: `${exchange}\n${routingKey}` };
}

/** Like `toRoute`, but throws a TypeError, because a bad target for a handler or a route is a programming error. */
export function checkTarget(owner: string, target: unknown): Route {
  try {
    return toRoute(target);
  } catch (failure) {
    throw failure instanceof Failure ? new TypeError(`${owner}: ${failure.message}`) : failure;
  }
}
