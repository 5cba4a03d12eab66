import { type Shape, shapeOf } from '../../http/input/shape.js';
import { takesBody } from '../../http/input/sources.js';
import { FORM_TYPE, JSON_TYPE } from '../../wire/body.js';
import type { RouteConfig } from '../config/load.js';
import { type ParsedPath, parsePath } from '../config/paths.js';
import type { Component } from './components.js';

type Json = Record<string, unknown>;

interface Field {
  schema: unknown;
  required: boolean;
  style?: 'deepObject';
  explode?: true;
}

const isObject = ({ parts }: Shape): boolean => parts.some(({ types }) => types?.join() === 'object');

/** The message's top-level fields, including those that only a branch of a union has. */
function fieldsOf({ input }: RouteConfig, message: Component | undefined): Map<string, Field> {
  const parts = message ? shapeOf(message.source).shape.parts : [];
  const reachable = new Set(parts);
  for (const { choices } of reachable)
    for (const part of choices.flat().flatMap((each) => each.parts)) reachable.add(part);
  const declared = (shapes: Shape[], name: string): Shape[] =>
    shapes.flatMap((each) => each.properties.get(name) ?? []);
  const required = parts.flatMap((part) => part.required);
  const fields = new Map<string, Field>();
  for (const name of new Set([...[...reachable].flatMap((part) => [...part.properties.keys()]), ...required])) {
    const certain = declared(parts, name);
    const shapes = certain.length > 0 ? certain : declared([...reachable], name);
    const schemas = shapes.map(({ source }) => message?.embed(source));
    const filled = input === 'fields' && certain.some((each) => each.default !== undefined);
    fields.set(name, {
      schema: schemas.length > 1 ? { [certain.length > 0 ? 'allOf' : 'anyOf']: schemas } : (schemas[0] ?? {}),
      required: required.includes(name) && !filled,
      ...(shapes.some(isObject) && { style: 'deepObject', explode: true }),
    });
  }
  return fields;
}

/** A route's path and query parameters, and its body. `shown` is the path under which the document lists the route. */
export function describeInput(
  route: RouteConfig,
  message: Component | undefined,
  shown: ParsedPath,
): { parameters: Json[]; body?: Json } {
  const names = (parsePath(route.path) as ParsedPath).parameters;
  const fields = fieldsOf(route, message);
  const hasBody = takesBody(route.method);
  const joins = route.input === 'fields';
  const others = [...fields].filter(([name]) => !names.includes(name));
  const parameters: Json[] = names.map((name, index) => ({
    name: shown.parameters[index],
    in: 'path',
    required: true,
    schema: ((joins || !hasBody) && fields.get(name)?.schema) || { type: 'string' },
  }));
  if (!hasBody)
    return { parameters: [...parameters, ...others.map(([name, field]) => ({ name, in: 'query', ...field }))] };
  if (!joins && !message) return { parameters, body: { content: { '*/*': {} } } };

  const required = others.filter(([, field]) => field.required).map(([name]) => name);
  let schema: Json = message ? { $ref: message.$ref } : { type: 'object', additionalProperties: true };
  // The body's schema is rewritten if the path or a default supplies a field, since the client need not send it.
  const supplied = [...fields].some(
    ([name, field]) => names.includes(name) || (!field.required && [message?.source.required].flat().includes(name)),
  );
  if (joins && supplied) {
    const properties = Object.fromEntries(others.map(([name, field]) => [name, field.schema]));
    const closed = message?.source.additionalProperties === false;
    schema = { type: 'object', properties, required, additionalProperties: closed ? false : undefined };
  }
  const types = joins || fields.size > 0 ? [JSON_TYPE, FORM_TYPE, 'multipart/form-data'] : [JSON_TYPE];
  const content = Object.fromEntries(types.map((type) => [type, { schema }]));
  return { parameters, body: { required: !joins || required.length > 0, content } };
}
