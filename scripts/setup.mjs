// Installs the locked dependencies when they are missing or out of date, then compiles src/ into dist/.
import { execFileSync } from 'node:child_process';
import { chmodSync, existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** Links that were made by hand may lead to these. */
const UNBUNDLED_COMMANDS = ['dist/cli/main.js', 'dist/cli/git-remote-cachew.js'];

const root = fileURLToPath(new URL('..', import.meta.url));
const readJson = (path) => JSON.parse(readFileSync(join(root, path), 'utf8'));
const run = (command, args) => execFileSync(command, args, { cwd: root, stdio: ['ignore', 2, 2] });

function dependenciesAreCurrent() {
  const locked = readJson('package-lock.json').packages;
  return Object.keys({ ...locked[''].dependencies, ...locked[''].devDependencies }).every((name) => {
    const folder = `node_modules/${name}`;
    const manifest = `${folder}/package.json`;
    return existsSync(join(root, manifest)) && readJson(manifest).version === locked[folder].version;
  });
}

try {
  // `npm install -g` from a git URL runs this with npm's global settings and no compiler, hence the flags.
  if (!dependenciesAreCurrent())
    run('npm', ['ci', '--global=false', '--include=dev', '--ignore-scripts', '--prefix', '.']);
  run(join(root, 'node_modules/.bin/tsc'), []);
  await import('./bundle.mjs');
  for (const command of [...Object.values(readJson('package.json').bin), ...UNBUNDLED_COMMANDS]) {
    if (existsSync(join(root, command))) chmodSync(join(root, command), 0o755);
  }
} catch (error) {
  console.error(`Set-up failed: ${error.message}`);
  process.exit(1);
}
