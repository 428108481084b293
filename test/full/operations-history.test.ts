import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, it } from 'node:test';
import { HOUR_MS } from '../../src/base/units.ts';
import { scrape, statusWhen } from '../operations/support.ts';
import { startServer } from '../support/http.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

const hoursAgo = (count) => (Math.floor(Date.now() / HOUR_MS) - count) * HOUR_MS;
const FOLDER = 'replica-0/history/v1';
/** Version 1, as it is on users' disks. */
const SAVED_HOUR = `{"totals":{"requests":4,"hits":3,"misses":1,"deliveredBytes":400,"endedOriginBytes":100,"missCauses":{"evicted":1}},
  "repositories":[{"repository":"git.test/old","requests":4,"servedBytes":400}],"origins":[],"teams":[],"reasons":[],"slowest":[]}`;
let origin;
let stack;
let folder;

before(async () => {
  origin = await startServer(({ url }, response) =>
    response.setHeader('cache-control', `max-age=${url.includes('brief') ? 1 : 3600}`).end(randomBytes(1000)),
  );
  stack = await startStack({
    config: `origin "files.test" { url = "${origin.url}" }\nstrategy host "https://files.test" {}\ncache disk { max-entries = 3 }`,
    files: {
      [`${FOLDER}/hour-${hoursAgo(50)}.json`]: SAVED_HOUR,
      [`${FOLDER}/hour-${hoursAgo(200)}.json`]: SAVED_HOUR,
      [`${FOLDER}/hour-${hoursAgo(3)}.json`]: SAVED_HOUR.slice(0, 50),
      [`${FOLDER}/marks.json`]: '{}',
    },
  });
  folder = join(stack.directory, FOLDER);
});

after(() => Promise.all([stack?.close(), origin?.close()]));

it('reads version 1 of the history, without what is damaged or over a week old', async () => {
  const { totals, repositories } = await statusWhen(stack, { range: '7d' });
  assert.deepEqual(
    [totals.hitRate, totals.savedBytes, totals.missCauses, repositories[0].repository],
    [0.75, 300, { evicted: 1 }, 'git.test/old'],
  );
  assert.equal((await statusWhen(stack, { range: '24h' })).totals.requests, 0);
  await eventually(() => stack.logs().filter(({ msg }) => msg === 'a file of the history cannot be read').length === 2);
});

it('tells an entry that expired from one that was evicted', async () => {
  async function causesAfterMiss(name) {
    await eventually(async () =>
      /fwd=(stale|uri-miss); stored/.test((await stack.request(`/files.test/${name}`)).cacheStatus),
    );
    const report = await statusWhen(
      stack,
      { repository: `files.test/${name}` },
      ({ fills, totals }) => fills.length === 0 && totals.misses > 0,
    );
    return report.totals.missCauses;
  }
  await causesAfterMiss('brief');
  assert.deepEqual(await causesAfterMiss('brief'), { 'first-seen': 1, expired: 1 });
  for (const name of ['a', 'b', 'c', 'd', 'e']) await causesAfterMiss(name);
  assert.deepEqual(await causesAfterMiss('a'), { 'first-seen': 1, evicted: 1 });
});

it('saves as it runs, so that a crash keeps the history too', async () => {
  const { totals } = await statusWhen(stack, { range: '7d' });
  const file = () => readdirSync(folder).find((name) => name === `hour-${hoursAgo(0)}.json`);
  await eventually(() => !existsSync(join(folder, `hour-${hoursAgo(200)}.json`)) && file());
  await stack.service.stop('SIGKILL');
  await stack.service.start();
  const { requests } = (await statusWhen(stack, { range: '7d' })).totals;
  assert.ok(requests > 4 && requests <= totals.requests, `${requests} of ${totals.requests}`);
});

it('says at the top when the history cannot be saved', async () => {
  rmSync(join(folder, 'partial'), { force: true });
  mkdirSync(join(folder, 'partial'));
  await stack.request('/files.test/f');
  await statusWhen(stack, {}, ({ problems }) => problems.some(({ text }) => /the history cannot be saved/.test(text)));
  assert.equal((await scrape(stack.service)).sum('cachew_problems', { topic: 'history' }), 1);
});
