// Lets `npm start` and `npm test` work on a fresh clone: installs what is missing, then builds.
// With --tour, only the production dependencies and the compiler are needed.
import { execFileSync, execSync } from 'node:child_process';
import { copyFileSync, existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';

const INSTALL = 'npm ci --include=dev --ignore-scripts';
const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'));
const remove = (path) => rmSync(path, { recursive: true, force: true });
const installed = (wanted) => Object.keys(wanted).every((name) => existsSync(`node_modules/${name}/package.json`));

const { name, version, dependencies, devDependencies } = readJson('package.json');
const compiler = { typescript: devDependencies.typescript };

/**
 * npm cannot install just one development dependency from a lock file, and some versions warn about the engines of
 * packages that they omit. So it is given shortened copies of both files, in a folder of their own.
 */
function installForTour() {
  const { lockfileVersion, packages } = readJson('package-lock.json');
  const { dependencies: needed, optionalDependencies: binaries } = packages['node_modules/typescript'];
  const compilerPaths = Object.keys({ ...compiler, ...needed, ...binaries }).map((each) => `node_modules/${each}`);
  const kept = Object.entries(packages).filter(
    ([path, { dev, link }]) => compilerPaths.includes(path) || !(dev || link),
  );
  const manifest = { name, version, dependencies, devDependencies: compiler };
  const lock = { name, version, lockfileVersion, packages: { ...Object.fromEntries(kept), '': manifest } };

  // Git ignores this folder, and it is on the same disk as node_modules, which a rename requires.
  const folder = 'dist/install';
  mkdirSync(folder, { recursive: true });
  writeFileSync(`${folder}/package.json`, JSON.stringify(manifest));
  writeFileSync(`${folder}/package-lock.json`, JSON.stringify(lock));
  if (existsSync('.npmrc')) copyFileSync('.npmrc', `${folder}/.npmrc`);
  execSync(`${INSTALL} --no-audit --no-fund --no-update-notifier`, { cwd: folder, stdio: 'inherit' });
  remove('node_modules');
  renameSync(`${folder}/node_modules`, 'node_modules');
}

/** Checking types and writing declarations both need the types of the development dependencies. */
function buildWithoutTypes() {
  remove('dist');
  const args = ['node_modules/typescript/bin/tsc', '--noCheck', '--declaration', 'false'];
  execFileSync(process.execPath, args, { stdio: 'inherit' });
}

const complete = installed({ ...dependencies, ...devDependencies });
if (!complete && process.argv.includes('--tour')) {
  if (!installed({ ...dependencies, ...compiler })) installForTour();
  buildWithoutTypes();
} else {
  if (!complete) execSync(INSTALL, { stdio: 'inherit' });
  execSync('npm run --silent build', { stdio: 'inherit' });
}
