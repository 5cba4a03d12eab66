import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { buildSync } from 'esbuild';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { launchNode } from '../support/fixtures.js';
import { freePort, run } from '../support/processes.js';

const { scripts: _, ...manifest } = JSON.parse(readFileSync('package.json', 'utf8'));
const root = mkdtempSync(join(tmpdir(), 'stashbridge-tarball-'));
/** An app with every framework, and one with only what installing the package brings. */
const [app, bare] = [join(root, 'app'), join(root, 'bare')];
const TIMEOUT = 120_000;

const node = (args, options) => run(process.execPath, args, { cwd: app, timeout: TIMEOUT, ...options });
const tsc = (compiler, flags) => node([resolve(`node_modules/${compiler}/bin/tsc`), ...flags.split(' ')]);
const succeeded = ({ code, stdout, stderr }) => expect(code, stdout + stderr).toBe(0);

async function install(project, tarball, packages) {
  const installed = join(project, 'node_modules/stashbridge');
  mkdirSync(installed, { recursive: true });
  succeeded(await run('tar', ['-xzf', tarball, '-C', installed, '--strip-components=1']));
  for (const name of Object.keys(packages)) {
    const link = join(project, 'node_modules', name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(resolve('node_modules', name), link);
  }
  cpSync('test/package/app', project, { recursive: true });
  writeFileSync(join(project, 'package.json'), '{}');
}

beforeAll(async () => {
  // A copy without scripts is packed, because `prepare` would rebuild dist/ while other tests are running it.
  const copy = join(root, 'package');
  for (const path of manifest.files) cpSync(path, join(copy, path), { recursive: true });
  writeFileSync(join(copy, 'package.json'), JSON.stringify(manifest));
  const packed = await run('npm', ['pack', '--offline', '--silent'], { cwd: copy });
  succeeded(packed);
  const tarball = join(copy, packed.stdout.trim());
  await install(app, tarball, { ...manifest.dependencies, ...manifest.devDependencies });
  await install(bare, tarball, manifest.dependencies);
  cpSync('examples/frameworks', join(app, 'examples'), { recursive: true });
  writeFileSync(join(app, 'examples/package.json'), '{ "type": "module" }');
});

afterAll(() => rmSync(root, { recursive: true, force: true }));

describe('the packed package', { timeout: TIMEOUT }, () => {
  test('import and require share one bus and one BridgeError, and load no framework', async () => {
    const { stdout, stderr } = await node(['both-ways.mjs'], { cwd: bare });
    expect(stderr).toBe('');
    expect(JSON.parse(stdout)).toEqual({ reply: 'Hello', oneError: true, frameworks: [] });
  });

  test('the command runs', async () => {
    const cli = join('node_modules/stashbridge', manifest.bin.stashbridge);
    succeeded(await node([cli, 'check', '-c', resolve('examples/gateway.yaml')], { cwd: bare }));
    expect((await node([cli, '--version'], { cwd: bare })).stdout).toBe(`${manifest.version}\n`);
  });

  test("Jest's default configuration runs it, with fake timers", async () => {
    succeeded(await node(['node_modules/jest/bin/jest.js', 'jest.test']));
  });

  test.each(['before', 'after'])('Vitest runs it, loaded %s the timers are fake', async (LOAD) => {
    succeeded(await node(['node_modules/vitest/vitest.mjs', 'run', 'vitest.spec'], { env: { LOAD } }));
  });

  test.each([
    ['typescript5', '--module commonjs --moduleResolution node10 --esModuleInterop entries.ts'],
    ['typescript5', '--module node16 entries.ts entries.mts'],
    ['typescript', '--module node16 entries.ts entries.mts'],
    ['typescript', '--module preserve --moduleResolution bundler entries.ts'],
  ])('%s compiles against every entry with %s', async (compiler, flags) => {
    cpSync(join(app, 'entries.ts'), join(app, 'entries.mts'));
    succeeded(await tsc(compiler, `--noEmit --strict --skipLibCheck --target es2022 --types node ${flags}`));
  });

  test.each(['typescript5', 'typescript'])('%s reports a wrong body as a wrong body', async (compiler) => {
    const { stdout } = await tsc(
      compiler,
      '--noEmit --strict --skipLibCheck --module node16 --types node wrong-body.ts',
    );
    const errors = stdout.trim().split('\n');
    expect(errors).toEqual(Array(5).fill(expect.stringMatching(/Type 'number' is not assignable to type 'string'/)));
  });

  test.each([
    ['cjs', 'bundle.cjs', ''],
    [
      'esm',
      'bundle.mjs',
      "import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);",
    ],
  ])('an esbuild bundle runs as %s, far from any node_modules', async (format, name, js) => {
    const outfile = join(root, name);
    const entryPoints = [join(bare, 'bundled.mjs')];
    buildSync({ entryPoints, outfile, format, bundle: true, platform: 'node', banner: { js } });
    expect(await node([outfile])).toEqual({ code: 0, stdout: 'Hello, Ada function function function\n', stderr: '' });
  });

  async function expectToServe(file) {
    const env = { PORT: await freePort(), AMQP_URL: undefined };
    await launchNode([file], { cwd: app, env }).printed(/http:\/\//);
    const response = await fetch(`http://127.0.0.1:${env.PORT}/users/7`);
    expect(response.status).toBe(200);
    expect(String((await response.json()).id)).toBe('7');
  }

  test.each(['express', 'hono', 'fastify'])('the %s example answers', (name) => expectToServe(`examples/${name}.js`));

  test.each([
    ['an ES module', 'typescript', '--module nodenext --rootDir examples --outDir examples/built', 'examples/built'],
    ['CommonJS', 'typescript5', '--module commonjs --moduleResolution node10 --outDir built', 'built'],
  ])('the Nest example answers as %s', async (_format, compiler, flags, folder) => {
    const common =
      '--strict --skipLibCheck --target es2022 --types node --experimentalDecorators --emitDecoratorMetadata';
    succeeded(await tsc(compiler, `${common} ${flags} examples/nest.ts`));
    await expectToServe(`${folder}/nest.js`);
  });
});
