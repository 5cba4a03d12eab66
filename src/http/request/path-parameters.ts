import type { Logger } from '../../base/log.js';
import { encodeBody } from '../../wire/body.js';
import { Failure } from '../../wire/errors.js';
import type { Content } from '../../wire/message.js';
import type { RouteOptions } from '../options.js';
import { fieldsOf } from './body-fields.js';
import type { Params } from './request.js';

const STRICT_METHODS = ['GET', 'HEAD', 'DELETE'];
/** A larger body is not parsed a second time if the check could only lead to a warning. */
const MAX_BYTES_FOR_WARNING = 64 * 1024;

/** Detects a body that contradicts a path parameter, since a middleware or proxy may have authorised only the path. */
export class PathParameterCheck {
  #warns: boolean;

  constructor(
    private readonly logger: Logger,
    private readonly target: string,
    private readonly input: RouteOptions['input'],
  ) {
    this.#warns = !input;
  }

  applies(method: string, params: Params | undefined): boolean {
    // With 'fields', the path's values replace the body's.
    if (this.input === 'fields') return false;
    return (this.#warns || STRICT_METHODS.includes(method)) && Object.keys(params ?? {}).length > 0;
  }

  /**
   * `body` is what the client sent, and `message` is what the worker would get. They differ on a route with a `request`
   * function, where a parameter counts as contradicted only if both contradict it.
   */
  async check(method: string, params: Params, body: unknown, message: unknown): Promise<void> {
    const strict = STRICT_METHODS.includes(method);
    const maxBytes = strict ? Infinity : MAX_BYTES_FOR_WARNING;
    let names = await contradicted(params, Object.keys(params), body, maxBytes);
    if (names.length > 0 && message !== body) names = await contradicted(params, names, message, maxBytes);
    if (names.length === 0) return;
    const problem = `the body contradicts the path parameter ${JSON.stringify(names[0])}`;
    if (strict) throw new Failure('INVALID_REQUEST', problem);
    if (!this.#warns) return;
    this.#warns = false;
    this.logger.warn(
      { target: this.target, method, parameter: names[0] },
      `In a ${method} request for ${JSON.stringify(this.target)}, ${problem}. The worker gets the body's value; the path's is in ctx.http.params. Set the route's input to 'fields' to let the path win, or to 'body' to keep this.`,
    );
  }
}

async function contradicted(params: Params, names: string[], body: unknown, maxBytes: number): Promise<string[]> {
  let content: Content;
  try {
    content = encodeBody(body);
  } catch {
    // A body that cannot be encoded never reaches a worker, so it needs no check.
    return [];
  }
  if (content.body.length > maxBytes) return [];
  const fields = await fieldsOf(content, names);
  return names.filter(
    (name) =>
      params[name] !== undefined && fields.some(([field, value]) => field === name && !agrees(params[name], value)),
  );
}

const isScalar = (value: unknown): boolean => typeof value !== 'object';

function agrees(param: unknown, value: unknown): boolean {
  const text = Array.isArray(param) ? param.join('/') : String(param);
  if (!Array.isArray(value)) return isScalar(value) && String(value) === text;
  if (value.length === 0 || !value.every(isScalar)) return false;
  // An array is either a form's repeated field or the path segments of a wildcard parameter.
  return value.every((item) => String(item) === text) || (Array.isArray(param) && value.join('/') === text);
}
