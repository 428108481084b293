// Git hits and misses: the origin, Envoy in front of nginx, and the cache, side by side.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fetchPost, git } from '../test/support/git.ts';
import { startGitOrigin } from '../test/support/git-origin.ts';
import { basic, request } from '../test/support/http.ts';
import { startStack } from '../test/support/stack.ts';
import { burst, requestsPerSecond } from './support/load.ts';
import { figure, median, report, settleDisk, sideBySide } from './support/measure.ts';
import { startEnvoyToNginx } from './support/nginx.ts';
import { benchRepository } from './support/repository.ts';

const NETWORK_BYTES_PER_MS = 50_000;
const BURST_MS = 20;

const origin = await startGitOrigin();
const { path, head } = await benchRepository(join(origin.root, 'big.git'));
const tokens = Array.from({ length: 32 }, (_, index) => basic('ci', `job-${index}`));
origin.readers.set('big.git', new Set(tokens));
const nginx = await startEnvoyToNginx();
const config = `${origin.block()}strategy git {\n grant-ttl = "1h"\n mirror = "never"\n}
origin "files.test" {\nurl = "${nginx.nginxUrl}"\nhermit = true\n}\nstrategy hermit { default-ttl = "1h" }`;
const stack = await startStack({ config, quiet: true });

const UPLOAD_PACK = '/big.git/git-upload-pack';
const urls = { origin: origin.url + UPLOAD_PACK, cache: `${stack.url}/test${UPLOAD_PACK}` };
const posts = (lines, count) => tokens.slice(0, count).map((authorization) => fetchPost(lines, { authorization }));

/** Warms the cache for every token, and gives nginx the same bytes. */
async function warm(name, cachePath, requests) {
  const { body } = await request(stack.url, cachePath, requests[0]);
  writeFileSync(join(nginx.root, name), body);
  await burst(stack.url + cachePath, requests);
  return body.length;
}

async function withNoOriginRequest(work) {
  const { result, requests } = await origin.count(work);
  assert.equal(requests.length, 0, 'a warm request reached the origin');
  return result;
}

async function shallowBurst() {
  const requests = posts([`want ${head}`, 'deepen 1', 'thin-pack', 'ofs-delta', 'no-progress'], 32);
  const bytes = await warm('shallow', `/test${UPLOAD_PACK}`, requests);
  const time = (url) => async () => (await burst(url, requests)).seconds;
  const { direct } = await sideBySide(3, { direct: time(urls.origin) });
  const times = await withNoOriginRequest(() =>
    sideBySide(9, { cache: time(urls.cache), nginx: time(`${nginx.url}/shallow`) }),
  );
  const from = `${figure(bytes / 1e6)} MB each; origin ${figure(direct)} s, cache ${figure(times.cache)} s, Envoy to nginx ${figure(times.nginx)} s`;
  report('32 warm depth-1 fetches at once', direct / times.cache, 'times the origin', { atLeast: 40, from });
}

const everything = async () => (await git(['for-each-ref', '--format=want %(objectname)'], { cwd: path })).split('\n');

async function largeHits() {
  const requests = posts([...(await everything()), 'ofs-delta'], 8);
  const bytes = await warm('full', `/test${UPLOAD_PACK}`, requests);
  const speed = (url) => async () => (requests.length * bytes) / 1e6 / (await burst(url, requests)).seconds;
  const speeds = await withNoOriginRequest(() =>
    sideBySide(7, { cache: speed(urls.cache), nginx: speed(`${nginx.url}/full`) }),
  );
  const from = `8 at once of ${figure(bytes / 1e6)} MB; ${figure(speeds.cache)} against ${figure(speeds.nginx)} MB/s`;
  report('Large hits', speeds.cache / speeds.nginx, 'of Envoy to nginx', { atLeast: 0.85, from });
}

async function compareSmall(what, cachePath, name, options) {
  const bytes = await warm(name, cachePath, [options]);
  const rate = (url) => () => requestsPerSecond(url, options);
  const contenders = { cache: rate(stack.url + cachePath), nginx: rate(`${nginx.url}/${name}`) };
  await contenders.cache();
  const rates = await withNoOriginRequest(() => sideBySide(5, contenders));
  const from = `${bytes} bytes; ${figure(rates.cache)} against ${figure(rates.nginx)} a second`;
  report(what, rates.cache / rates.nginx, 'of Envoy to nginx', { atLeast: 0.4, from });
}

/** A POST's body costs a second exchange with the hook, so a GET is measured too. */
async function smallHits() {
  const repository = await origin.create('small.git', { commits: 0 });
  const post = fetchPost([`want ${await repository.commit({ file: crypto.getRandomValues(Buffer.alloc(1750)) })}`]);
  await compareSmall('2 KB git hits (POST)', '/test/small.git/git-upload-pack', 'small', post);
  writeFileSync(join(nginx.root, 'source'), Buffer.alloc(2000));
  await compareSmall('2 KB download hits (GET)', '/hermit/files.test/source', 'download', {});
}

async function* atNetworkSpeed(chunks) {
  let dueAtMs = 0;
  for await (const chunk of chunks) {
    dueAtMs = Math.max(dueAtMs, performance.now() - BURST_MS) + chunk.length / NETWORK_BYTES_PER_MS;
    if (dueAtMs > performance.now()) await sleep(dueAtMs - performance.now());
    yield chunk;
  }
}

let serial = 0;
async function compareCold(what, lines) {
  const firstBytes = { direct: [], cache: [] };
  const time = (side, url) => async () => {
    // A have that the origin does not know changes the key and not the pack.
    const unknown = `have ${(++serial).toString(16).padStart(40, '0')}`;
    settleDisk();
    const { result, packs } = await origin.count(() => burst(url, posts([...lines, unknown], 1)));
    assert.equal(packs, 1);
    firstBytes[side].push(result.firstByteMs);
    return result.seconds;
  };
  const times = await sideBySide(9, { direct: time('direct', urls.origin), cache: time('cache', urls.cache) });
  const first = (side) => figure(median(firstBytes[side]));
  const from = `${figure(times.cache)} against ${figure(times.direct)} s; first byte ${first('cache')} against ${first('direct')} ms`;
  report(what, times.cache / times.direct, 'times as long as direct', { atMost: 1.1, from });
}

/** On loopback the origin is bound by the CPU, which it shares with the cache. A real one is bound by the network. */
async function coldMisses() {
  const full = [...(await everything()), 'ofs-delta'];
  await compareCold('A cold depth-1 fetch POST', [`want ${head}`, 'deepen 1', 'ofs-delta']);
  await compareCold('A cold full fetch POST', full);
  origin.transform = atNetworkSpeed;
  await compareCold(`The same, from an origin held to ${NETWORK_BYTES_PER_MS / 1000} MB/s`, full);
  origin.transform = undefined;
}

const parts = { shallowBurst, largeHits, smallHits, coldMisses };
for (const [name, part] of Object.entries(parts)) if (name.includes(process.env.BENCH_PART ?? '')) await part();
await Promise.all([stack.close(), nginx.close(), origin.close()]);
