import { readFileSync } from 'node:fs';
import { satisfies } from 'semver';
import { expect, test } from 'vitest';

const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'));
const manifest = readJson('package.json');
const { packages } = readJson('package-lock.json');

/** The locked production packages whose `engines` exclude this version of Node. */
const refusing = (node) =>
  Object.keys(packages).filter((path) => !packages[path].dev && !satisfies(node, packages[path].engines?.node ?? '*'));

test('every locked production package accepts the oldest supported Node', () => {
  expect(refusing('20.19.0')).toEqual([]);
});

test('only opossum 9 refuses Node 26, and opossum 10 may take its place', () => {
  expect(refusing('26.0.0')).toEqual(['node_modules/opossum']);
  expect(satisfies('10.0.0', manifest.dependencies.opossum)).toBe(true);
});

test.each(['@nestjs/common', '@nestjs/core'])('%s is a peer only in the majors whose internals are known', (name) => {
  const accepts = (major) => satisfies(`${major}.0.0`, manifest.peerDependencies[name]);
  expect([9, 10, 11, 12, 13].filter(accepts)).toEqual([10, 11, 12]);
});
