// Compiles policy/default.rego. Run as a script, it rewrites policy/default.wasm.
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { packagedFile } from '../../src/base/package.ts';
import { ownRule } from '../../src/policy/rules.ts';
import { PINNED_VERSIONS } from '../../src/tools/pins.ts';
import { installTool } from '../../src/tools/tools.ts';
import { scratch } from '../support/scratch.ts';

export async function buildDefaultPolicy(): Promise<Buffer> {
  // Only the pinned version gives the same bytes.
  const opa = await installTool('opa', { version: PINNED_VERSIONS.opa });
  const bundle = join(scratch(), 'bundle.tar.gz');
  execFileSync(opa, ['build', '-t', 'wasm', '-e', ownRule('allow'), '-o', bundle, 'default.rego'], {
    cwd: packagedFile('policy'),
  });
  return execFileSync('tar', ['-xzOPf', bundle, '/policy.wasm']);
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  writeFileSync(packagedFile('policy/default.wasm'), await buildDefaultPolicy());
}
