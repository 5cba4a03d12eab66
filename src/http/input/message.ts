import { isDeepStrictEqual } from 'node:util';
import { within } from '../../base/time.js';
import { decodeBody, Encoded, isJsonType, JSON_TYPE } from '../../wire/body.js';
import { type Contract, type Schema, validate } from '../../wire/contract.js';
import { breaksSchema, Failure, type FieldIssue } from '../../wire/errors.js';
import { type JsonSchema, jsonSchemasOf, returnsPlainJson } from '../../wire/json-schema.js';
import type { Content } from '../../wire/message.js';
import type { HttpRequest, Params } from '../request/request.js';
import { type Fields, isForm, readFormFields, readJsonFields } from './body.js';
import { convertText } from './convert.js';
import { fill, findGaps, valueAt } from './defaults.js';
import { writeExactly } from './exact-numbers.js';
import { Expectation } from './expectation.js';
import { shapeOf } from './shape.js';
import { type Source, Sources, takesBody } from './sources.js';
import { nestFields, tidyTextFields } from './text-fields.js';

/** A request schema learned from the workers. It only converts text: the worker validates and fills in defaults. */
export interface LiveSchema {
  /** Returns a promise if the workers must first be asked for the schema. `timeout` is the call's timeout. */
  learn(timeout: number): Promise<void> | undefined;
  expected(): Expectation | undefined;
}

/** How a route checks its messages: with a schema of its own, with its target's contract, or not at all. */
export interface Checks {
  schema?: JsonSchema;
  liveSchema?: LiveSchema;
  validate?(message: unknown): FieldIssue[];
  contract: Contract | undefined;
  /** The route's timeout, which also limits how long a contract's validator may take. */
  timeout: number;
}

export interface Parts {
  request: HttpRequest;
  query: object;
  params: Params;
  content: Content | undefined;
}

export interface Built {
  body: unknown;
  sources?: Sources;
  /** Milliseconds of the call's timeout that were spent waiting for a contract's validator or a worker's schema. */
  waited?: number;
  /** The `x-sb-text` header (see docs/wire.md), which tells the worker which fields were text and may be converted. */
  text?: string;
}

const hasAny = (fields: object): boolean => Object.keys(fields).length > 0;
const encode = (fields: unknown): Encoded => new Encoded(Buffer.from(writeExactly(fields)), JSON_TYPE);
const decode = (body: unknown): unknown => (body instanceof Encoded ? decodeBody(body, Infinity) : body);

/** Makes a route's message, and checks it against the route's schema. */
export class MessageBuilder {
  #expected: Expectation | undefined;
  readonly #hasDefaults: boolean;
  readonly #trustsOutput: boolean;

  constructor(
    private readonly checks: Checks,
    private readonly input: 'fields' | 'body' = 'body',
  ) {
    const { contract } = checks;
    const schema = checks.schema ?? (contract && jsonSchemasOf(contract).request);
    const { shape, hasDefaults = false } = schema ? shapeOf(schema) : {};
    this.#expected = shape && new Expectation([shape]);
    this.#hasDefaults = hasDefaults;
    this.#trustsOutput = hasDefaults && contract !== undefined && returnsPlainJson(contract.request);
  }

  /** Returns synchronously for `input: 'body'` with no schema or contract, where there is nothing to wait for. */
  build(parts: Parts): Built | Promise<Built> {
    if (this.input === 'fields') return this.#fromFields(parts);
    const { validate: check, contract, liveSchema } = this.checks;
    const built: Built = { body: parts.content ?? { ...parts.query, ...parts.params } };
    return check || contract || liveSchema ? this.#fromBody(parts, built) : built;
  }

  async #fromFields({ request, query: givenQuery, params, content: given }: Parts): Promise<Built> {
    const content = given?.body.length ? given : undefined;
    const form = content !== undefined && isForm(request);
    const built: Built = { body: undefined };
    const { liveSchema } = this.checks;
    const learns = liveSchema && (form || hasAny(givenQuery) || hasAny(params));
    if (learns) await this.#learn(liveSchema, built);
    let query = givenQuery;
    let own = content && (form ? await readFormFields(request, content) : readJsonFields(request, content));
    if (this.#expected) {
      const expected = this.#expected.inside({ ...query, ...own, ...params });
      query = tidyTextFields(query, expected);
      if (form && own) own = tidyTextFields(own, expected);
    }
    const fromUrl = sourcesInUrl(query, params, own);
    if (learns) built.text = own && !form ? JSON.stringify([...fromUrl.keys()]) : 'fields';
    built.sources = new Sources(fromUrl, content || takesBody(request.method) ? 'body' : 'query');
    // Path parameters come last so that they win in a parser that ignores the case of names and keeps the last value.
    const fields: Fields = Object.fromEntries([
      ...Object.entries(query).filter(([name]) => fromUrl.get(name) === 'query'),
      ...Object.entries(own ?? {}).filter(([name]) => !fromUrl.has(name)),
      ...Object.entries(params).filter(([, value]) => value !== undefined),
    ]);
    const inside = this.#expected?.inside(fields);
    if (inside) {
      for (const name of form ? Object.keys(fields) : fromUrl.keys()) {
        const value = convertText(fields[name], inside.member(name));
        // Objects are copied, so that defaults are not written into the framework's own query object.
        fields[name] = this.#hasDefaults && typeof value === 'object' ? JSON.parse(JSON.stringify(value)) : value;
      }
    }
    if (this.#hasDefaults) await this.#fillDefaults(fields, built);
    built.body = encode(fields);
    this.#check(built);
    return built;
  }

  /** For `input: 'body'`. On a route with a schema or contract, text is converted only if it is invalid as sent. */
  async #fromBody({ request, query, params, content }: Parts, built: Built): Promise<Built> {
    if (!content)
      built.sources = new Sources(sourcesInUrl(query, params), takesBody(request.method) ? 'body' : 'query');
    const hasText = content ? isForm(request) : hasAny(query) || hasAny(params);
    const { liveSchema } = this.checks;
    if (liveSchema && hasText) {
      built.text = 'body';
      await this.#learn(liveSchema, built);
    }
    if (this.#expected && hasText) {
      // A form that cannot be read as text fields, such as one with a file, is validated unconverted.
      const text = content ? await readFormFields(request, content).catch(() => undefined) : built.body;
      const converted = convertText(text && nestFields(text, this.#expected.inside(text)), this.#expected);
      // A worker's schema is not run here, so if it accepts text or bytes, it is assumed to accept the raw form.
      const needsJson = isOpaque(built.body) && !(liveSchema && this.#expected.allows('', false));
      const differs = converted !== text || (text !== undefined && needsJson);
      if (differs && (liveSchema || !(await this.#passes(built)))) built.body = encode(converted);
    }
    this.#check(built);
    return built;
  }

  async #learn(live: LiveSchema, built: Built): Promise<void> {
    const learning = live.learn(this.checks.timeout);
    if (learning) {
      const start = performance.now();
      await learning;
      built.waited = Math.floor(performance.now() - start);
    }
    this.#expected = live.expected();
  }

  #check({ body, sources }: Built): void {
    if (!this.checks.validate) return;
    if (isOpaque(body)) {
      throw new Failure('INVALID_REQUEST', 'the body must be JSON, with Content-Type: application/json');
    }
    const issues = this.checks.validate(decode(body));
    if (issues.length > 0) throw sources?.failure(issues) ?? breaksSchema('INVALID_REQUEST', 'the body', issues);
  }

  async #passes(built: Built): Promise<boolean> {
    const { validate: check, contract } = this.checks;
    if (check) return !isOpaque(built.body) && check(decode(built.body)).length === 0;
    return !contract || (await this.#tryContract(contract.request, decode(built.body), built)) !== undefined;
  }

  /**
   * Fills in missing defaults. A contract may compute a default for each request, such as an id or a time, and its JSON
   * Schema holds only one sample, so the value is taken from the validator's output. If the validator has transforms, a
   * value that differs from the sample is left out for the worker to fill in, or it would be transformed twice.
   */
  async #fillDefaults(fields: Fields, built: Built): Promise<void> {
    const gaps = findGaps(fields, this.#expected as Expectation);
    const { contract } = this.checks;
    const result =
      contract && gaps.length > 0
        ? await this.#tryContract(contract.request, decode(encode(fields)), built)
        : undefined;
    for (const gap of gaps) {
      const computed = valueAt(result?.value, gap.path);
      if (computed === undefined || isDeepStrictEqual(computed, gap.value)) fill(gap, gap.value);
      else if (this.#trustsOutput) fill(gap, computed);
    }
  }

  /** Resolves to `undefined` if the validator refuses the message or throws. The bridge's own check reports why. */
  async #tryContract(schema: Schema, message: unknown, built: Built): Promise<{ value?: unknown } | undefined> {
    const { timeout } = this.checks;
    const start = performance.now();
    const checking = validate(schema, message).catch(() => undefined);
    if (!(await within(timeout, checking))) {
      throw new Failure('UNAVAILABLE', `the contract's validator did not finish within ${timeout} ms`);
    }
    built.waited = Math.floor(performance.now() - start);
    const result = await checking;
    return result?.issues ? undefined : result;
  }
}

/** Whether a body is bytes or text, and not JSON. */
const isOpaque = (body: unknown): boolean => body instanceof Encoded && !isJsonType(body.contentType ?? '');

/** Maps each field whose value comes from the URL, and not from the body, to `'query'` or `'path'`. */
function sourcesInUrl(query: object, params: Params, body: Fields = {}): Map<string, Source> {
  const sources = new Map<string, Source>();
  for (const name of Object.keys(query)) if (!Object.hasOwn(body, name)) sources.set(name, 'query');
  for (const name of Object.keys(params)) if (params[name] !== undefined) sources.set(name, 'path');
  return sources;
}
