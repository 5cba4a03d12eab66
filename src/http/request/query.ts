import type { Request } from 'express';
import { Failure } from '../../wire/errors.js';

/** Both of Express's query parsers stop after this many values, without a word. */
const PARSER_LIMIT = 1000;

/** Throws if the app's query parser has dropped some of the values in the URL. */
export function checkQueryIsWhole(req: Request, url: string, query: unknown): void {
  if (url.length <= PARSER_LIMIT || !url.includes('?')) return;
  const pairs = url.slice(url.indexOf('?') + 1).split('&');
  if (pairs.length <= PARSER_LIMIT || req.app?.get('query parser') === false) return;
  const parsed = countValues(query);
  if (parsed <= PARSER_LIMIT && parsed < pairs.filter(Boolean).length) {
    throw new Failure('INVALID_REQUEST', `the query has more than ${PARSER_LIMIT} values`);
  }
}

function countValues(value: unknown): number {
  if (typeof value !== 'object' || value === null) return 1;
  return Object.values(value).reduce((sum: number, item) => sum + countValues(item), 0);
}
