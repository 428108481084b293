// Public addresses, port 443 and DNS need a network of the test's own, from which nothing leads out.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { it } from 'node:test';
import { packagedFile } from '../../src/base/package.ts';
import { run } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';
import { debianTool } from '../support/tools.ts';

/** The range is answered here and is on no interface, so it stands for other machines. The address stands for this one. */
const SET_UP = `"$IP" link set lo up
"$IP" route add local 100.200.0.0/24 dev lo
"$IP" address add 100.200.1.1/32 dev lo
mount --bind "$HOSTS_FILE" /etc/hosts
exec "$@"`;

it('passes in-namespace.ts', async () => {
  const [unshare, IP] = [await debianTool('unshare', 'util-linux'), await debianTool('ip', 'iproute2')];
  await debianTool('curl', 'curl');
  const HOSTS_FILE = join(scratch(), 'hosts');
  writeFileSync(HOSTS_FILE, '');
  const tests = [process.execPath, '--import', 'tsx', '--test-reporter=spec', 'test/proxy/in-namespace.ts'];
  const args = ['--map-root-user', '--net', '--mount', 'sh', '-ec', SET_UP, 'sh', ...tests];
  const { code, stdout, stderr } = await run(unshare, args, {
    cwd: packagedFile('.'),
    env: { IP, HOSTS_FILE },
    timeout: 500_000,
  });
  assert.equal(code, 0, stdout + stderr);
  assert.match(stdout, /pass [1-9]/);
});
