/** Damage to a file between its making and its archiving must not be sealed into the archive. */
import assert from 'node:assert/strict';
import { mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { before, describe, it } from 'node:test';
import { sha256Hex } from '../../src/base/hash.ts';
import { GitRunner } from '../../src/protocols/git/git-runner.ts';
import { archiveClone, stateOf } from '../../src/protocols/git/snapshots/clone.ts';
import { archiveOfObjects } from '../../src/protocols/git/snapshots/lfs-snapshot.ts';
import { git } from '../support/git.ts';
import { scratch } from '../support/scratch.ts';
import { unpack } from './support.ts';

const DAMAGED = { code: 'damaged-entry' };
const work = scratch('work');
const whole = (archive) => buffer(Readable.from(archive));

function flipBit(path) {
  const bytes = readFileSync(path);
  bytes[bytes.length >> 1] ^= 4;
  rmSync(path);
  writeFileSync(path, bytes);
}

before(async () => {
  const inWork = (...args) => git(args, { cwd: work });
  await inWork('init', '-q');
  writeFileSync(join(work, 'plain'), 'some text\n');
  // It is committed before its attribute, so git takes it for changed in every checkout.
  writeFileSync(join(work, 'dös.txt'), 'one\r\ntwo\r\n');
  symlinkSync('plain', join(work, 'link'));
  await inWork('add', '.');
  writeFileSync(join(work, '.gitattributes'), '*.txt text\n');
  await inWork('add', '.gitattributes');
  await inWork('update-index', '--add', '--cacheinfo', `160000,${'1'.repeat(40)},module`);
  await inWork('commit', '-q', '-m', 'first');
});

/** `damage` is given the folder in which the clone has been made. */
async function archiveAfter(damage) {
  const { signal } = new AbortController();
  const directory = scratch('lease');
  await git(['clone', '-q', '--bare', work, directory]);
  const head = { id: await git(['rev-parse', 'HEAD'], { cwd: directory }), target: 'refs/heads/main' };
  const lease = { directory, head, objectFormat: 'sha1' };
  const options = {
    kind: 'full',
    git: new GitRunner(),
    lease,
    originUrl: 'https://git.test/a',
    limitBytes: 1e9,
    signal,
  };
  const { archive } = await archiveClone(options, await stateOf(lease, 'full'));
  damage(directory);
  return whole(archive);
}

describe('a snapshot', { concurrency: true }, () => {
  it('is made of a file that goes against its own attributes', async () => {
    const cwd = await unpack(await archiveAfter(() => {}));
    assert.equal(readFileSync(join(cwd, 'dös.txt'), 'utf8'), 'one\r\ntwo\r\n');
  });

  for (const name of ['plain', 'dös.txt', '.gitattributes', '.git/config', '.git/HEAD', '.git/index']) {
    it(`fails if ${name} is damaged`, () =>
      assert.rejects(
        archiveAfter((directory) => flipBit(join(directory, 'snapshot', name))),
        DAMAGED,
      ));
  }

  for (const name of ['plain', 'link', '.git/index']) {
    it(`fails if ${name} is deleted`, () =>
      assert.rejects(
        archiveAfter((directory) => rmSync(join(directory, 'snapshot', name))),
        DAMAGED,
      ));
  }

  for (const ending of ['.pack', '.idx', 'packed-refs']) {
    it(`fails if its ${ending} is damaged`, () => {
      const damage = (directory) => {
        const leading = join(directory, 'snapshot-leading');
        flipBit(
          join(
            leading,
            readdirSync(leading, { recursive: true }).find((name) => name.endsWith(ending)),
          ),
        );
      };
      return assert.rejects(archiveAfter(damage), DAMAGED);
    });
  }
});

it('an LFS snapshot fails if an object is damaged', async () => {
  const [root, oid] = [scratch('lfs'), sha256Hex('content')];
  const path = join(root, 'lfs/objects', oid.slice(0, 2), oid.slice(2, 4), oid);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, 'content');
  const archive = () => whole(archiveOfObjects(root, [{ oid, size: 7 }], new AbortController().signal));
  await archive();
  flipBit(path);
  await assert.rejects(archive(), DAMAGED);
});
