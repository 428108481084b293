import assert from 'node:assert/strict';
import { it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { holdPack, startFleet } from '../fleet/support.ts';
import { fetchPost } from '../support/git.ts';
import { mustRun } from '../support/process.ts';
import { eventually } from '../support/scratch.ts';
import { debianTool } from '../support/tools.ts';

it('with the disk full, a reader that pauses for 13 s finishes, and so does the one that waits for it', async (test) => {
  const sizeBytes = 30_000_000;
  const { origin, stack, tip } = await startFleet(test, { replicas: 1, sizeBytes, caches: () => '' });
  await mustRun(await debianTool('prlimit', 'util-linux'), [`--pid=${stack.service.pid}`, '--fsize=2000000:']);
  const fetchPack = () => stack.open('/test/acme/app.git/git-upload-pack', fetchPost([`want ${tip}`]));
  const pack = holdPack(origin);
  const [paused, prompt] = await Promise.all([fetchPack(), fetchPack()]);
  pack.release();
  const reading = prompt.toArray();
  await eventually(() => prompt.socket.bytesRead > 2_000_000);
  await sleep(13_000);
  assert.equal(prompt.complete, false, 'the body went to the disk after all');
  const [late, early] = (await Promise.all([paused.toArray(), reading])).map((chunks) => Buffer.concat(chunks));
  assert.ok(early.length > sizeBytes && early.equals(late));
});
