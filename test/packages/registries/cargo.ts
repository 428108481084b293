import { appendFileSync, mkdirSync, readFileSync, utimesSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { findOnPath } from '../../../src/tools/programs.ts';
import { mustRun } from '../../support/process.ts';
import { condaTool } from '../../support/tools.ts';
import { hashOf } from '../support.ts';
import { folderOf, NO_SETTINGS, nextSecond, startFileServer } from './common.ts';

async function runCargo(args, cwd, env = {}) {
  const program = (await findOnPath('cargo')) ?? (await condaTool('cargo', 'rust=1.95'));
  const own = {
    PATH: `${dirname(program)}:${process.env.PATH}`,
    CARGO_HOME: join(cwd, '.home'),
    RUSTUP_HOME: process.env.RUSTUP_HOME ?? join(homedir(), '.rustup'),
    CARGO_NET_RETRY: '0',
  };
  await mustRun(program, args, { cwd, env: { ...NO_SETTINGS, ...env, ...own } });
}

const manifestOf = (name, version) => `[package]\nname = "${name}"\nversion = "${version}"\nedition = "2021"\n`;

async function install({ env, url, login }, name, lock) {
  const cwd = folderOf({
    'Cargo.toml': `${manifestOf('app', '1.0.0')}[dependencies]\n${name} = "1"\n`,
    'src/lib.rs': '',
    'own.toml': `[source.crates-io]\nreplace-with = "own"\n[registries.own]\nindex = "sparse+${url}/"\ncredential-provider = "cargo:token"\n`,
    ...(lock && { 'Cargo.lock': lock }),
  });
  const args = ['--config', url ? 'own.toml' : env.CACHEW_CARGO_CONFIG, 'fetch', ...(lock ? ['--locked'] : [])];
  await runCargo(args, cwd, { ...env, ...(login && { CARGO_REGISTRIES_OWN_TOKEN: `Basic ${btoa(login)}` }) });
  const made = readFileSync(join(cwd, 'Cargo.lock'), 'utf8');
  return { version: new RegExp(`name = "${name}"\nversion = "(.*)"`).exec(made)[1], lock: made };
}

export const cargo = {
  strategy: 'cargo',
  path: '/index',
  hasFileHost: true,
  async start(closed) {
    const server = await startFileServer(closed);
    const config = { dl: `https://${closed ? 'closed' : 'files'}.test/crates`, 'auth-required': closed };
    folderOf({ 'index/config.json': JSON.stringify(config) }, server.root);
    return server;
  },
  nameOf: (word) => `acme-${word}`,
  isFile: (path) => path.endsWith('/download'),
  async publish({ root }, name, vers) {
    const cwd = folderOf({ 'Cargo.toml': manifestOf(name, vers), 'src/lib.rs': '' });
    await runCargo(['package', '--offline', '--no-verify', '--no-metadata'], cwd);
    const crate = readFileSync(join(cwd, `target/package/${name}-${vers}.crate`));
    folderOf({ [`crates/${name}/${vers}/download`]: crate }, root);
    const [index, second] = [join(root, 'index/ac/me', name), nextSecond()];
    mkdirSync(dirname(index), { recursive: true });
    appendFileSync(
      index,
      `${JSON.stringify({ name, vers, deps: [], cksum: hashOf('sha256', crate), features: {}, yanked: false })}\n`,
    );
    utimesSync(index, second, second);
  },
  clients: { cargo: { install, lockIsPortable: true, needsPublicNames: true } },
};
