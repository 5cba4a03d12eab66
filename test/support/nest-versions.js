import { cpSync, mkdirSync, mkdtempSync, readdirSync, realpathSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';

const ENTRY = `
export * as common from '@nestjs/common';
export * as core from '@nestjs/core';
export { ExpressAdapter } from '@nestjs/platform-express';
export { FastifyAdapter } from '@nestjs/platform-fastify';
export * from './src/nestjs.ts';
`;

/** Copies the Nest adapter into a temporary project in which `@nestjs/*` is the given major version. */
export function projectOnNest(major) {
  const root = realpathSync(mkdtempSync(join(tmpdir(), `nest${major}-`)));
  const modules = major === 11 ? 'node_modules/nest11/node_modules' : 'node_modules';
  for (const folder of ['node_modules', 'src/adapters']) mkdirSync(join(root, folder), { recursive: true });
  const link = (path, from = path) => symlinkSync(realpathSync(resolve(from)), join(root, path), 'junction');
  link('node_modules/@nestjs', `${modules}/@nestjs`);
  for (const name of ['rxjs', 'vary', 'class-validator', 'class-transformer']) link(`node_modules/${name}`);
  // The rest of the source is linked, so that it is the same code that the test imports.
  for (const name of readdirSync('src')) if (name !== 'adapters' && name !== 'nestjs.ts') link(`src/${name}`);
  for (const name of readdirSync('src/adapters')) if (name !== 'nestjs') link(`src/adapters/${name}`);
  for (const path of ['src/nestjs.ts', 'src/adapters/nestjs']) cpSync(path, join(root, path), { recursive: true });
  writeFileSync(join(root, 'package.json'), '{ "type": "module" }');
  writeFileSync(join(root, 'entry.js'), ENTRY);
  return root;
}
