/** What must hold for an egress. Git is told that github.com is at `port` on loopback, as DNS or a sidecar would. */
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { it } from 'node:test';
import { clone, git } from '../support/git.ts';
import { request } from '../support/http.ts';
import { cachew } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';
import { newRepository } from './proofs.ts';

export function itServesBySni(egress) {
  const resolved = ({ port, env }) => ({ env, config: { 'http.curloptResolve': `github.com:${port}:127.0.0.1` } });

  it("serves a second clone by the origin's own name without the origin making a pack, and takes a push", async () => {
    const { origin, port } = egress();
    const { name, path } = await newRepository({ origin }, 'large');
    const cloneOnce = () => origin.count(() => clone(`https://github.com:${port}/${name}`, [], resolved(egress())));
    const [cold, warm] = [await cloneOnce(), await cloneOnce()];
    assert.deepEqual([cold.packs, warm.packs], [1, 0]);
    await git(['push', '-q', 'origin', 'HEAD:refs/heads/pushed'], { cwd: warm.result, ...resolved(egress()) });
    assert.equal(await git(['rev-parse', 'pushed'], { cwd: path }), await git(['rev-parse', 'main'], { cwd: path }));
  });

  it("serves no other host, and none of the cache's own routes", async () => {
    const { port, env } = egress();
    const ask = (servername, host) =>
      request(`https://127.0.0.1:${port}`, '/_readiness', {
        ca: readFileSync(env.SSL_CERT_FILE),
        servername,
        headers: { host },
      });
    for (const host of ['localhost', 'git.example.com']) {
      assert.equal((await ask('github.com', host)).status, 421);
      await assert.rejects(ask(host, host), /ECONNRESET|disconnected/);
    }
  });
}

/** A manifest's variables are those that `cachew env --no-proxy` prints for files in `folder`. */
export async function assertJobVariables(variables, folder) {
  const directory = scratch();
  const args = [
    'env',
    '--no-proxy',
    '--ca-file',
    join(folder, 'bundle.pem'),
    '--format',
    'plain',
    '--directory',
    directory,
  ];
  const { stdout } = await cachew(args, { env: { JAVA_TOOL_OPTIONS: '' } });
  const listed = Object.entries(variables).map(([name, value]) => `${name}=${value}`);
  assert.deepEqual(listed.sort(), stdout.replaceAll(directory, folder).trim().split('\n').sort());
}
