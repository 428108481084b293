/** What the tunnel costs a large hit: the same file by the same curl, through a CONNECT and at the TLS listener. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { MIB } from '../src/base/units.ts';
import { mustRun, residentMb } from '../test/support/process.ts';
import { eventually } from '../test/support/scratch.ts';
import { startStack } from '../test/support/stack.ts';
import { debianTool } from '../test/support/tools.ts';
import { cpuUsOf, figure, median, report, settleDisk } from './support/measure.ts';
import { startEnvoyToNginx } from './support/nginx.ts';

const SIZE_MB = 500;
const ROUNDS = 11;

const curl = await debianTool('curl', 'curl');
const origin = await startEnvoyToNginx();
const stack = await startStack({
  quiet: true,
  proxy: true,
  tls: true,
  config: `origin "files.test" { url = "${origin.nginxUrl}" }\nstrategy host "https://files.test" { default-ttl = "1h" }`,
});

/** Gives the speed in MB/s and Envoy's CPU seconds for a GB, after checking the length and `Cache-Status`. */
async function download(args, env, cacheStatus = /; hit/) {
  const cpuUs = cpuUsOf(stack.envoy.pid);
  const format = '%{size_download} %{time_total} %header{cache-status}';
  const written = await mustRun(curl, ['-fsS', '-o', '/dev/null', '-w', format, ...args], { env });
  const [bytes, seconds] = written.split(' ').map(Number);
  assert.equal(bytes, SIZE_MB * MIB);
  assert.match(written, cacheStatus);
  return { speed: SIZE_MB / seconds, cpu: (cpuUsOf(stack.envoy.pid) - cpuUs) / 1000 / SIZE_MB };
}

try {
  const block = randomBytes(100 * MIB);
  for (let size = 0; size < SIZE_MB; size += 100) appendFileSync(join(origin.root, 'large'), block);
  const env = await stack.proxyEnv();
  await download(['https://files.test/large'], env, /stored/);
  await eventually(
    async () => JSON.parse((await stack.request('/api/v1/stats')).text).objects === 1,
    'the commit',
    300_000,
  );
  settleDisk();

  for (const version of ['--http1.1', '--http2']) {
    const ways = {
      tunnel: () => download([version, 'https://files.test/large'], env),
      listener: () =>
        download([version, '--cacert', stack.caFile, '-H', 'Host: files.test', `${stack.tlsUrl}/large`], {}),
    };
    const rounds = [];
    for (let round = 0; round < ROUNDS; round++) {
      const pair = {};
      // Each goes first in turn, and each round gives a ratio of its own, so that a busy moment hits both alike.
      for (const name of round % 2 ? ['tunnel', 'listener'] : ['listener', 'tunnel']) pair[name] = await ways[name]();
      rounds.push(pair);
    }
    const both = (field) =>
      ['tunnel', 'listener'].map((name) => figure(median(rounds.map((pair) => pair[name][field])))).join(' against ');
    const ratios = rounds.map(({ tunnel, listener }) => tunnel.speed / listener.speed);
    const spread = `${figure(Math.min(...ratios))} to ${figure(Math.max(...ratios))} over ${ROUNDS} rounds`;
    const from = `${both('speed')} MB/s; ${spread}; Envoy's CPU ${both('cpu')} s/GB`;
    report(`hit through the tunnel, against the TLS listener, ${version.slice(2)}`, median(ratios), 'times', {
      atLeast: 0.8,
      from,
    });
  }
  report('peak memory of Envoy', residentMb(stack.envoy.pid), 'MB');
} finally {
  await Promise.all([stack.close(), origin.close()]);
}
