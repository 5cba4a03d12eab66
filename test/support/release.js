import { execFileSync, spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { buildSync } from 'esbuild';

/** The commit of the last release. */
const RELEASE = '6fcc531';
const git = (...args) => execFileSync('git', args);

/** False in a shallow clone, and in a copy of the source that has no history. */
export const hasRelease = spawnSync('git', ['cat-file', '-e', `${RELEASE}^{commit}`]).status === 0;

/** Builds the last release from the history, against today's node_modules, and returns its exports. */
export function loadRelease() {
  const folder = mkdtempSync(join(tmpdir(), 'stashbridge-release-'));
  try {
    const paths = String(git('ls-tree', '-r', '--name-only', RELEASE, 'src', 'package.json', 'tsconfig.json'));
    for (const path of paths.trim().split('\n')) {
      mkdirSync(dirname(join(folder, path)), { recursive: true });
      writeFileSync(join(folder, path), git('show', `${RELEASE}:${path}`));
    }
    symlinkSync(resolve('node_modules'), join(folder, 'node_modules'));
    const entryPoints = [join(folder, 'src/**/*.ts')];
    buildSync({ entryPoints, outdir: join(folder, 'dist'), format: 'esm', platform: 'node', target: 'es2023' });
    return { ...createRequire(import.meta.url)(join(folder, 'dist/index.js')), remove };
  } catch (error) {
    remove();
    throw error;
  }
  function remove() {
    rmSync(folder, { recursive: true });
  }
}
