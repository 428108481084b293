import assert from 'node:assert/strict';
import { it } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { FairQueue } from '../../src/base/fair-queue.ts';

const LONG_MS = 600_000;

/** Callers are written `address/login`. `admitted` lists them in the order in which they got places. */
function queueFor(t, size, spare = 0) {
  const queue = new FairQueue(size, spare);
  const aborter = new AbortController();
  t.after(() => aborter.abort());
  const admitted = [];
  const releases = [];
  return {
    queue,
    admitted,
    async ask(caller, count = 1) {
      for (let index = 0; index < count; index++) {
        const signal = AbortSignal.any([aborter.signal]);
        queue.acquire(caller.split('/'), LONG_MS, signal).then(
          (release) => admitted.push(caller) && releases.push(release),
          () => {},
        );
      }
      await nextTurn();
    },
    async releaseOldest(count = 1) {
      for (let index = 0; index < count; index++) {
        releases.shift()();
        await nextTurn();
      }
    },
  };
}

it('callers who hold as much take turns, however many requests each has waiting', async (t) => {
  const { ask, releaseOldest, admitted } = queueFor(t, 1);
  await ask('a', 6);
  await ask('b', 2);
  await ask('c');
  await releaseOldest(6);
  assert.equal(admitted.join(''), 'aabcaba');
});

it('a free place goes to the address that holds the fewest, whatever logins another makes up', async (t) => {
  const { ask, releaseOldest, admitted } = queueFor(t, 4);
  for (let login = 0; login < 8; login++) await ask(`greedy/${login}`);
  await ask('modest/', 4);
  await releaseOldest(3);
  assert.deepEqual(admitted.slice(4), ['modest/', 'modest/', 'greedy/4']);
});

it('spare places go to those who hold few, and some are kept for other addresses', async (t) => {
  const { ask, admitted } = queueFor(t, 64, 16);
  await ask('a/', 100);
  assert.equal(admitted.length, 64);
  await ask('a/login', 100);
  assert.equal(admitted.length, 68);
  for (let login = 0; login < 100; login++) await ask(`a/${login}`);
  assert.equal(admitted.length, 72);
  await ask('b/', 100);
  assert.equal(admitted.length, 76);
});

it('work that goes last yields to every caller, and leaves half of the places free', async () => {
  const queue = new FairQueue(4);
  const releases = [await queue.acquireLast(1), await queue.acquireLast(1)];
  assert.equal(await queue.acquireLast(1), undefined);
  for (const _ of [1, 2]) assert.ok(await queue.acquire(['a'], 1));
  const admitted = [];
  const waiting = [
    queue.acquireLast(LONG_MS).then(() => admitted.push('last')),
    queue.acquire(['a'], LONG_MS).then(() => admitted.push('a')),
  ];
  for (const release of releases) {
    release();
    await nextTurn();
  }
  await Promise.all(waiting);
  assert.deepEqual(admitted, ['a', 'last']);
});

it('a wait ends at its deadline or its signal, and then takes no place', async () => {
  const queue = new FairQueue(1);
  const release = queue.seize(['a']);
  assert.equal(await queue.acquire(['b'], 1), undefined);
  const aborter = new AbortController();
  const waiting = queue.acquire(['b'], LONG_MS, aborter.signal);
  assert.ok(queue.crowded);
  aborter.abort(new Error('left'));
  await assert.rejects(waiting, /left/);
  assert.ok(!queue.crowded);
  release();
  release();
  assert.ok(await queue.acquire(['c'], 1));
  assert.equal(await queue.acquire(['c'], 1), undefined);
});

it('never admits more than its places, leaves none idle while callers wait, and admits everyone in the end', async (t) => {
  const step = fc.constantFrom('a/1', 'a/2', 'b/1', 'c/', 'release');
  const property = fc.asyncProperty(fc.array(step, { maxLength: 60, size: 'max' }), async (steps) => {
    const { ask, releaseOldest, admitted } = queueFor(t, 3, 4);
    let [asked, released] = [0, 0];
    for (const each of [...steps, ...steps.map(() => 'release')]) {
      if (each !== 'release') {
        asked++;
        await ask(each);
      } else if (released < admitted.length) {
        released++;
        await releaseOldest();
      }
      const held = admitted.length - released;
      assert.ok(held <= 7 && (held >= 3 || admitted.length === asked));
    }
    assert.equal(admitted.length, asked);
  });
  await fc.assert(property, { seed: 1, numRuns: 50 });
});
