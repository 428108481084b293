/** Release 0.1.0, built from this repository's own history with its own lock file. */
import { cpSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { packagedFile } from '../../src/base/package.ts';
import { isListening, launch, mustRun, run } from '../support/process.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startEnvoy } from '../support/stack.ts';

const COMMIT = '2a3072ca6bb70010df9511811461b498b0fbb561';

/** Gives the folder that it is installed in. */
export async function buildReleased() {
  const [directory, archive] = [scratch('released'), join(scratch(), 'source.tar')];
  const { code, stderr } = await run('git', ['archive', '-o', archive, COMMIT], { cwd: packagedFile('.') });
  if (code !== 0) {
    const remedy = 'run it in a git clone with its whole history; a shallow one needs "git fetch --unshallow"';
    throw new Error(`the upgrade test builds commit ${COMMIT}, which is not here: ${remedy}\n${stderr}`);
  }
  await mustRun('tar', ['-xf', archive], { cwd: directory });
  await mustRun(process.execPath, ['scripts/setup.mjs'], { cwd: directory, timeout: 900_000 });
  return directory;
}

export const commandIn = (installed) => join(installed, 'dist/cli/main.js');

/** Puts today's build where the older one was, as `npm install -g` does. */
export function installOver(installed) {
  for (const name of ['dist', 'package.json', 'node_modules']) rmSync(join(installed, name), { recursive: true });
  for (const name of ['dist', 'package.json']) cpSync(packagedFile(name), join(installed, name), { recursive: true });
  symlinkSync(packagedFile('node_modules'), join(installed, 'node_modules'));
}

/**
 * Runs `work` with the released service and its own Envoy config on the stack's ports and an empty state, and then
 * starts the stack's own again. `emptyShared` removes what the stack's first start has left elsewhere.
 */
export async function asReleased(installed, stack, work, emptyShared = async () => {}) {
  const { configFile, state, hookPort } = stack.service;
  await stack.close();
  rmSync(state, { recursive: true });
  await emptyShared();
  const command = (name) => [commandIn(installed), name, '--config', configFile];
  const service = launch(process.execPath, command('serve'));
  let envoy;
  try {
    await eventually(async () => service.ended || (await isListening(hookPort)), 'the released service');
    if (service.ended) throw new Error(`the released service ended early\n${service.stderr}`);
    envoy = await startEnvoy(await mustRun(process.execPath, command('envoy-config')), stack.port);
    await work();
  } finally {
    await service.stop('SIGTERM');
    await envoy?.stop();
  }
  await stack.service.start();
  await stack.startEnvoy();
  await eventually(async () => (await stack.request('/_readiness')).status === 200);
}
