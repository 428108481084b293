/** A 2 GB download: what it costs the service in memory, and how its hit compares with Envoy in front of nginx. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { MIB } from '../src/base/units.ts';
import { mustRun, residentMb } from '../test/support/process.ts';
import { eventually } from '../test/support/scratch.ts';
import { startStack } from '../test/support/stack.ts';
import { debianTool } from '../test/support/tools.ts';
import { figure, report, seconds, sideBySide } from './support/measure.ts';
import { startEnvoyToNginx } from './support/nginx.ts';

const SIZES_MB = { large: 2000, tenth: 200 };
const ROUNDS = 5;

const curl = await debianTool('curl', 'curl');

/** Gives the speed in MB/s, after checking the length and `Cache-Status`. */
async function download(url, cacheStatus = /^/) {
  let written;
  const took = await seconds(async () => {
    written = await mustRun(curl, ['-fsS', '-o', '/dev/null', '-w', '%{size_download} %header{cache-status}', url]);
  });
  const sizeMb = SIZES_MB[url.split('/').at(-1)];
  assert.equal(Number.parseInt(written, 10), sizeMb * MIB);
  assert.match(written, cacheStatus);
  return sizeMb / took;
}

const limit = await startEnvoyToNginx();
const stack = await startStack({
  quiet: true,
  config: `origin "files.test" {\nurl = "${limit.nginxUrl}"\nhermit = true\n}\nstrategy hermit { default-ttl = "1h" }`,
});
try {
  const block = randomBytes(20 * MIB);
  for (const [name, sizeMb] of Object.entries(SIZES_MB))
    for (let size = 0; size < sizeMb; size += 20) appendFileSync(join(limit.root, name), block);
  const urlOf = (name) => `${stack.url}/hermit/files.test/${name}`;
  await download(urlOf('tenth'), /stored/);
  report('cold download of 2 GB', await download(urlOf('large'), /stored/), 'MB/s');
  await eventually(
    async () => JSON.parse((await stack.request('/api/v1/stats')).text).objects === 2,
    'the commits',
    300_000,
  );

  const { hit, tenth, nginx } = await sideBySide(ROUNDS, {
    hit: () => download(urlOf('large'), /; hit/),
    tenth: () => download(urlOf('tenth'), /; hit/),
    nginx: () => download(`${limit.url}/large`),
  });
  const from = `${figure(hit)} against ${figure(nginx)} MB/s`;
  report('hit of 2 GB, against Envoy to nginx', hit / nginx, 'times', { atLeast: 0.7, from });
  report('a byte of it, against one of a 200 MB hit', tenth / hit, 'times as long', { atMost: 1.2 });
  report('peak memory of the service', residentMb(stack.service.pid), 'MB', { atMost: 200 });
} finally {
  await Promise.all([stack.close(), limit.close()]);
}
