import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { buildSync } from 'esbuild';

/** The commits of the earlier releases, the oldest first. */
export const RELEASES = ['6fcc531', '596985c', '336efea'];

/** False in a shallow clone, and in a copy of the source that has no history. */
export const hasRelease = (commit) => spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`]).status === 0;

/** Builds a release from the history, against today's node_modules, and returns its exports. */
export function loadRelease(commit) {
  const folder = mkdtempSync(join(tmpdir(), 'stashbridge-release-'));
  try {
    const archive = join(folder, 'release.tar');
    execFileSync('git', ['archive', '--output', archive, commit, 'src', 'package.json', 'tsconfig.json']);
    execFileSync('tar', ['-xf', archive, '-C', folder]);
    symlinkSync(resolve('node_modules'), join(folder, 'node_modules'));
    const entryPoints = [join(folder, 'src/**/*.ts')];
    // A release whose src/ has a package.json of its own is CommonJS.
    const format = existsSync(join(folder, 'src/package.json')) ? 'cjs' : 'esm';
    buildSync({ entryPoints, outdir: join(folder, 'dist'), format, platform: 'node', target: 'es2023' });
    if (format === 'cjs') writeFileSync(join(folder, 'dist/package.json'), '{ "type": "commonjs" }');
    return { ...createRequire(import.meta.url)(join(folder, 'dist/index.js')), remove };
  } catch (error) {
    remove();
    throw error;
  }
  function remove() {
    rmSync(folder, { recursive: true });
  }
}
