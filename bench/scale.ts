// What a request costs with 100,000 entries in 1,000 repositories on the disk, and with ten times both.
import assert from 'node:assert/strict';
import { mkdirSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { sha256Hex } from '../src/base/hash.ts';
import { stampedTime } from '../src/store/disk/stamp.ts';
import { UNKNOWN_OWNER } from '../src/store/owner.ts';
import { fetchPost } from '../test/support/git.ts';
import { startGitOrigin } from '../test/support/git-origin.ts';
import { residentMb } from '../test/support/process.ts';
import { eventually } from '../test/support/scratch.ts';
import { startStack } from '../test/support/stack.ts';
import { figure, median, report, seconds, sideBySide } from './support/measure.ts';

const ENTRIES_IN_EACH_REPOSITORY = 100;
const origin = await startGitOrigin();
const want = `want ${await (await origin.create('app.git')).head()}`;

/** The start-up scan and eviction see only a file's name, size and times, so the filler needs no more than those. */
function fillDisk(root, entries) {
  for (let repository = 0; repository < entries / ENTRIES_IN_EACH_REPOSITORY; repository++) {
    const scope = sha256Hex(`repository ${repository}`);
    const folder = join(root, 'v1', scope.slice(0, 2), scope.slice(2, 32));
    mkdirSync(folder, { recursive: true });
    for (let entry = 0; entry < ENTRIES_IN_EACH_REPOSITORY; entry++) {
      const file = join(folder, sha256Hex(scope + entry));
      writeFileSync(file, 'x');
      utimesSync(file, new Date(), stampedTime(UNKNOWN_OWNER, Date.now()));
    }
  }
}

/** The disk is full, so each miss evicts, and there is no memory tier, so each hit reads a file. */
async function fullCache(entries) {
  const config = `${origin.block()}strategy git {\n mirror = "never"\n grant-ttl = "1h"\n}\ncache disk { limit-mb = ${Math.floor(entries / 256)} }`;
  const stack = await startStack({ config, quiet: true });
  await stack.service.stop();
  fillDisk(join(stack.service.state, 'cache'), entries);
  const post = (lines) => stack.request('/test/app.git/git-upload-pack', fetchPost(lines));
  const readySeconds = await seconds(async () => {
    await stack.service.start();
    await eventually(async () => (await post([want])).cacheStatus?.startsWith('cachew'));
  });
  const indexed = async () => JSON.parse((await stack.request('/api/v1/stats')).text).objects > entries * 0.9;
  const scanSeconds = await seconds(() => eventually(() => sleep(500).then(indexed), 'the scan', 600_000));
  return { stack, post, readySeconds, scanSeconds };
}

let serial = 0;
async function medianMs(count, expected, send) {
  const times = [];
  for (let index = 0; index < count; index++)
    times.push(1000 * (await seconds(async () => assert.match((await send()).cacheStatus, expected))));
  return median(times);
}
const hitMs = ({ post }) => medianMs(500, /hit/, () => post([want]));
const missMs = ({ post }) =>
  medianMs(30, /stored/, () => post([want, `have ${(++serial).toString(16).padStart(40, '0')}`]));

const [small, large] = [await fullCache(100_000), await fullCache(1_000_000)];
report('Ready with a million entries', large.readySeconds, 's', {
  atMost: 5,
  from: `${figure(small.readySeconds)} s with 100,000; the index is whole ${figure(large.scanSeconds)} s later`,
});
for (const [what, measure] of [
  ['A disk hit', hitMs],
  ['A miss that evicts', missMs],
]) {
  const times = await sideBySide(5, { small: () => measure(small), large: () => measure(large) });
  report(`${what} with ten times the entries`, times.large / times.small, 'times as long', {
    atMost: 1.2,
    from: `${figure(times.large)} against ${figure(times.small)} ms`,
  });
}
report('Resident with a million entries', residentMb(large.stack.service.pid, 'VmRSS'), 'MB', {
  from: `${figure(residentMb(small.stack.service.pid, 'VmRSS'))} MB with 100,000`,
});
await Promise.all([small.stack.close(), large.stack.close(), origin.close()]);
