import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { folderOf } from '../../test/packages/registries/common.ts';
import { packument } from '../../test/packages/support.ts';
import { mustRun } from '../../test/support/process.ts';

/** Gives `registry`, which clients reach at `url`, that many packages of 10 kB. Gives a `package.json` that needs them all. */
export async function publishPackages(registry, url, count) {
  const names = Array.from({ length: count }, (_, index) => `package-${index}`);
  for (const name of names) {
    const cwd = folderOf({
      'package/package.json': JSON.stringify({ name, version: '1.0.0' }),
      'package/index.js': `// ${randomBytes(10_000).toString('hex')}\n`,
    });
    await mustRun('tar', ['-czf', 'a.tgz', 'package'], { cwd });
    const [path, bytes] = [`/${name}/-/${name}-1.0.0.tgz`, readFileSync(join(cwd, 'a.tgz'))];
    registry.serve(path, bytes);
    registry.serve(`/${name}`, packument(name, { '1.0.0': { url: url + path, bytes, at: 1 } }), {
      'content-type': 'application/json',
    });
  }
  return { 'package.json': JSON.stringify({ dependencies: Object.fromEntries(names.map((name) => [name, '1'])) }) };
}
