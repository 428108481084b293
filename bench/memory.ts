// The service's memory while it fills a 1 GB pack and sends it to slow readers, and after clients have broken off.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { MIB } from '../src/base/units.ts';
import { fetchPost } from '../test/support/git.ts';
import { startGitOrigin } from '../test/support/git-origin.ts';
import { startServer } from '../test/support/http.ts';
import { residentMb } from '../test/support/process.ts';
import { eventually } from '../test/support/scratch.ts';
import { startStack } from '../test/support/stack.ts';
import { burst } from './support/load.ts';
import { figure, median, report, seconds } from './support/measure.ts';

/** Resident memory takes about twenty rounds to reach its level, which the first third must cover. */
const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 90);
const BREAKING_CLIENTS = 300;
/** Fewer than one origin may have at once, so that none waits for a place. */
const OWN_FILLS = 50;

const origin = await startGitOrigin();
const large = await origin.create('large.git', { commits: 0 });
await large.git(['config', 'core.compression', '0']);
await large.git(['config', 'core.bigFileThreshold', '1m']);
origin.config = { 'core.compression': 0, 'core.bigFileThreshold': '1m' };
for (let index = 0; index < 16; index++) await large.commit({ file: randomBytes(64 * 1024 * 1024) });
const largePost = fetchPost([`want ${await large.head()}`]);
const smallPost = fetchPost([`want ${await (await origin.create('small.git')).head()}`]);
const [unfinished, start] = [[], randomBytes(2 * MIB)];
const files = await startServer((_, response) => {
  unfinished.push(response);
  response.writeHead(200, { 'cache-control': 'max-age=3600', 'content-length': 10 * start.length }).write(start);
});
const stack = await startStack({
  config: `${origin.block()}strategy git {\n grant-ttl = "1h"\n mirror = "never"\n}
origin "files.test" {\nurl = "${files.url}"\nhermit = true\n}\nstrategy hermit {}`,
  quiet: true,
});
const LARGE_PATH = '/test/large.git/git-upload-pack';

function ask(path, { method = 'GET', headers = {}, body = '' } = {}) {
  const socket = connect(stack.port, '127.0.0.1');
  const lines = Object.entries({ host: 'cache.test', 'content-length': body.length, ...headers });
  socket.write(
    `${method} ${path} HTTP/1.1\r\n${lines.map(([name, value]) => `${name}: ${value}\r\n`).join('')}\r\n${body}`,
  );
  return socket;
}

/** Reads the first MiB of a body, and no more. */
async function readStart(path, request = {}) {
  const socket = ask(path, request);
  assert.match(String((await once(socket, 'data'))[0]), /^HTTP\/1.1 200/);
  while (socket.bytesRead < MIB) await once(socket, 'data');
  return socket.pause();
}

/** Takes one read from its socket every `pauseMs`. */
async function slowReader(pauseMs) {
  const socket = ask(LARGE_PATH, largePost);
  const started = once(socket, 'data');
  socket.on('data', () => {
    socket.pause();
    setTimeout(() => socket.resume(), pauseMs).unref();
  });
  assert.match(String((await started)[0]), /^HTTP\/1.1 200/);
  return socket;
}

async function smallHitMs() {
  const times = [];
  for (let count = 0; count < 200; count++)
    times.push(1000 * (await seconds(() => stack.request('/test/small.git/git-upload-pack', smallPost))));
  return median(times);
}

const idleMs = await smallHitMs();
const before = residentMb(stack.service.pid);
const { packs } = await origin.count(async () => {
  const slow = await Promise.all(Array.from({ length: 8 }, () => slowReader(20)));
  await burst(stack.url + LARGE_PATH, [largePost]);
  await burst(stack.url + LARGE_PATH, [largePost, largePost]);
  for (const socket of slow) socket.destroy();
});
assert.equal(packs, 1);
report('Filling and serving a 1 GB pack, with 8 slow readers', residentMb(stack.service.pid), 'MB resident at most', {
  atMost: 200,
  from: `${figure(before)} MB before`,
});

const crowd = await Promise.all(Array.from({ length: 1000 }, () => slowReader(1000)));
await sleep(15_000);
const crowdedMs = await smallHitMs();
assert.ok(crowd.every((socket) => !socket.destroyed));
report('1,000 slow clients on that pack', residentMb(stack.service.pid), 'MB resident at most', {
  atMost: 300,
  from: `Envoy ${figure(residentMb(stack.envoy.pid))} MB`,
});
report('A small hit meanwhile', crowdedMs / idleMs, 'times its idle time', {
  from: `${figure(crowdedMs)} against ${figure(idleMs)} ms`,
});
for (const socket of crowd) socket.destroy();

/** A third of the clients leave a hit, a third one shared fill, and a third a fill each, which the origin then cuts. */
async function breakOff(round) {
  const download = (name) => readStart(`/hermit/files.test/${round}-${name}`);
  const clients = Array.from({ length: BREAKING_CLIENTS / 3 }, (_, index) => [
    readStart(LARGE_PATH, largePost),
    download('shared'),
    download(index % OWN_FILLS),
  ]);
  const sockets = await Promise.all(clients.flat());
  for (const socket of sockets) socket.destroy();
  for (const response of unfinished.splice(0)) response.destroy();
  await sleep(500);
  return residentMb(stack.service.pid, 'VmRSS');
}

await stack.service.stop();
await stack.service.start();
await eventually(async () => (await stack.request('/test/small.git/git-upload-pack', smallPost)).status === 200);
const freshMb = residentMb(stack.service.pid, 'VmRSS');
const roundsMb = [];
for (let round = 0; round < ROUNDS; round++) roundsMb.push(await breakOff(round));
const [earlyMb, lateMb] = [roundsMb.slice(ROUNDS / 3, (2 * ROUNDS) / 3), roundsMb.slice((2 * ROUNDS) / 3)].map(median);
report(`${ROUNDS} rounds of ${BREAKING_CLIENTS} clients that break off`, lateMb, 'MB resident in the last third', {
  from: `${figure(freshMb)} MB before, and then ${roundsMb.map(figure).join(', ')}`,
});
report('That third', lateMb / earlyMb, 'times the one before', { atMost: 1.05 });
await Promise.all([stack.close(), origin.close(), files.close()]);
