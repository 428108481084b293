// Git hits and misses: the origin, Envoy in front of nginx, and the cache, side by side.
import assert from 'node:assert/strict';
import { hash } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fetchPost, git } from '../test/support/git.ts';
import { startGitOrigin } from '../test/support/git-origin.ts';
import { basic, request } from '../test/support/http.ts';
import { startStack } from '../test/support/stack.ts';
import { burst, medianLatencyMs, requestsPerSecond } from './support/load.ts';
import { cpuUsOf, figure, median, report, settleDisk, sideBySide } from './support/measure.ts';
import { startConstantHook, startEnvoyToNginx } from './support/nginx.ts';
import { benchRepository } from './support/repository.ts';

const NETWORK_BYTES_PER_MS = 50_000;
const HELD_ORIGIN = `an origin held to ${NETWORK_BYTES_PER_MS / 1000} MB/s`;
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
  const direct = await time(urls.origin)();
  const times = await withNoOriginRequest(() =>
    sideBySide(5, { cache: time(urls.cache), nginx: time(`${nginx.url}/shallow`) }),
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
    sideBySide(3, { cache: speed(urls.cache), nginx: speed(`${nginx.url}/full`) }),
  );
  const from = `8 at once of ${figure(bytes / 1e6)} MB; ${figure(speeds.cache)} against ${figure(speeds.nginx)} MB/s`;
  report('Large hits', speeds.cache / speeds.nginx, 'of Envoy to nginx', { atLeast: 0.85, from });
}

/** The limits are Envoy to nginx, and a hook that does no work. Each is timed in short turns, once its code is compiled. */
async function compareSmall(what, cachePath, name, options) {
  const bytes = await warm(name, cachePath, [options]);
  const constant = await startConstantHook(options.method ?? 'GET');
  const cpuUs = { cache: [], constant: [] };
  const rate = (side, url, pid) => async () => {
    const before = cpuUsOf(pid);
    const perSecond = await requestsPerSecond(url, options, 1);
    cpuUs[side].push((cpuUsOf(pid) - before) / perSecond);
    return perSecond;
  };
  const hooks = {
    cache: rate('cache', stack.url + cachePath, stack.service.pid),
    constant: rate('constant', constant.url, constant.pid),
  };
  await requestsPerSecond(stack.url + cachePath, options, 5);
  await requestsPerSecond(constant.url, options, 2);
  const rates = await withNoOriginRequest(() =>
    sideBySide(3, { ...hooks, nginx: () => requestsPerSecond(`${nginx.url}/${name}`, options, 1) }),
  );
  await constant.close();
  const against = (side) => `${figure(rates.cache)} against ${figure(rates[side])} a second`;
  report(what, rates.cache / rates.nginx, 'of Envoy to nginx', {
    atLeast: 0.4,
    from: `${bytes} bytes; ${against('nginx')}`,
  });
  report('The same', rates.cache / rates.constant, 'of a hook that answers a constant', {
    atLeast: 0.85,
    from: `${against('constant')}; ${figure(median(cpuUs.cache))} against ${figure(median(cpuUs.constant))} µs of CPU`,
  });
}

const SMALL_PATH = '/test/small.git/git-upload-pack';
const smallRepository = await origin.create('small.git', { commits: 0 });
const smallCommit = await smallRepository.commit({ file: crypto.getRandomValues(Buffer.alloc(1750)) });
const smallPost = fetchPost([`want ${smallCommit}`]);

/** A POST's body costs a second exchange with the hook, so a GET is measured too. */
async function smallHits() {
  await compareSmall('2 KB git hits (POST)', SMALL_PATH, 'small', smallPost);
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
async function coldFetch(url, lines) {
  // A have that the origin does not know changes the key and not the pack.
  const unknown = `have ${(++serial).toString(16).padStart(40, '0')}`;
  const { result, packs, bytes } = await origin.count(() => burst(url, posts([...lines, unknown], 1)));
  assert.equal(packs, 1);
  return { ...result, bytes };
}

/** Gives the service's CPU-seconds for each GB, with what it does after the last byte has gone. */
async function compareCold(what, lines, { rounds, atMost }) {
  const fetches = { direct: [], cache: [] };
  const time = (side, url) => async () => {
    settleDisk();
    fetches[side].push(await coldFetch(url, lines));
    return fetches[side].at(-1).seconds;
  };
  const cpuBefore = cpuUsOf(stack.service.pid);
  const times = await sideBySide(rounds, { cache: time('cache', urls.cache), direct: time('direct', urls.origin) });
  const first = (side) => figure(median(fetches[side].map(({ firstByteMs }) => firstByteMs)));
  const from = `${figure(times.cache)} against ${figure(times.direct)} s; first byte ${first('cache')} against ${first('direct')} ms`;
  report(what, times.cache / times.direct, 'times as long as direct', { atMost, from });
  return ((cpuUsOf(stack.service.pid) - cpuBefore) * 1000) / (rounds * fetches.cache[0].bytes);
}

/** No cache that checks a pack can take less. */
function sha1SecondsPerGb() {
  const [block, startedAt] = [Buffer.alloc(1e6), performance.now()];
  for (let count = 0; count < 100; count++) hash('sha1', block);
  return (performance.now() - startedAt) / 100;
}

/** On loopback the origin is bound by the CPU, which it shares with the cache. A real one is bound by the network. */
async function coldMisses() {
  const full = [...(await everything()), 'ofs-delta'];
  await compareCold('A cold depth-1 fetch POST', [`want ${head}`, 'deepen 1', 'ofs-delta'], { rounds: 3, atMost: 1.1 });
  const cpu = await compareCold('A cold full fetch POST', full, { rounds: 5, atMost: 1.15 });
  report('Its cost to the service', cpu, 'CPU-seconds a GB', {
    atMost: 3,
    from: `SHA-1 alone takes ${figure(sha1SecondsPerGb())}`,
  });
  origin.transform = atNetworkSpeed;
  await compareCold(`That fetch, from ${HELD_ORIGIN}`, full, { rounds: 2, atMost: 1.1 });
  origin.transform = undefined;
}

/** A direct fetch takes the same cores for its origin and its client, so the rest is what the fill itself costs. */
async function hitsBesideFills() {
  const full = [...(await everything()), 'ofs-delta'];
  const hitMs = (seconds = 1) => medianLatencyMs(stack.url + SMALL_PATH, smallPost, seconds);
  const beside = (url) => async () => {
    let measured = false;
    const fetchUntilMeasured = async () => {
      while (!measured) await coldFetch(url, full);
    };
    const measure = async () => {
      // By then the origin has counted its objects, and is sending.
      await sleep(500);
      const ms = await hitMs();
      measured = true;
      return ms;
    };
    settleDisk();
    return (await Promise.all([measure(), fetchUntilMeasured()]))[0];
  };
  await warm('small', SMALL_PATH, [smallPost]);
  await hitMs();
  for (const [what, transform] of [
    ['an origin as fast as it can be', undefined],
    [HELD_ORIGIN, atNetworkSpeed],
  ]) {
    origin.transform = transform;
    const ms = await sideBySide(1, { idle: () => hitMs(), fill: beside(urls.cache), direct: beside(urls.origin) });
    report(`A small hit beside a fill from ${what}`, ms.fill / ms.idle, 'times its idle time', {
      atMost: 2,
      from: `${figure(ms.fill)} against ${figure(ms.idle)} ms; beside a direct fetch, ${figure(ms.direct)} ms`,
    });
  }
  origin.transform = undefined;
}

const parts = { shallowBurst, largeHits, smallHits, coldMisses, hitsBesideFills };
for (const [name, part] of Object.entries(parts)) if (name.match(process.env.BENCH_PART ?? '')) await part();
await Promise.all([stack.close(), nginx.close(), origin.close()]);
