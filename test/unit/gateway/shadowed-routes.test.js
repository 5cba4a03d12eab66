import { expect, test } from 'vitest';
import { loadConfig } from '../../../src/gateway/config/load.js';
import { configFile } from '../../support/gateway.js';

function warningsFor(lines, more) {
  const routes = lines.map((line) => line.split(' ')).map(([method, path]) => ({ method, path, target: 'q', ...more }));
  const warnings = [];
  loadConfig(configFile({ routes }), {}, warnings);
  return warnings;
}

test.each([
  ['GET /a/:id', 'GET /a/new'],
  ['GET /A/:id/', 'GET /a/new'],
  ['GET /:kind/:id', 'GET /a/:id'],
  ['POST /a/*rest', 'POST /a/:id/b'],
  ['GET /*all', 'GET /a/*rest'],
  ['GET /é/:id', 'GET /%C3%A9/new'],
  ['GET /a', 'HEAD /a'],
])('after %s, %s gets a warning', (first, second) => {
  const [warning, ...others] = warningsFor([first, second]);
  expect(warning).toContain(`routes[1].path: ${second} can never match, because ${first} comes first`);
  expect(others).toEqual([]);
});

test.each([
  ['GET /a/new', 'GET /a/:id'],
  ['GET /a/:id', 'POST /a/new'],
  ['GET /a/:id', 'GET /a/new/b'],
  ['GET /a/:id', 'GET /a/*rest'],
  ['GET /a/*rest', 'GET /a'],
  ['GET /:id', 'GET /'],
  ['GET /a/:id', 'GET /:kind/new'],
  ['HEAD /a', 'GET /a'],
])('after %s, %s gets none', (first, second) => {
  expect(warningsFor([first, second])).toEqual([]);
});

test('the location of results hides a route too', () => {
  expect(warningsFor(['GET /results/latest'], { async: true })).toEqual([expect.stringContaining('results.path')]);
});
