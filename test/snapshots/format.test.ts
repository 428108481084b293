import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { it } from 'node:test';
import { BLOCK_BYTES, leadingMembers, memberSpans, unframed } from '../../src/git/snapshot-format.ts';
import { archiveOf } from '../../src/protocols/git/snapshots/archive.ts';
import { leadingFrame, tarHeader } from '../../src/protocols/git/snapshots/leading-frame.ts';
import { run } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';
import { unpack } from './support.ts';

const { signal } = new AbortController();

it('lays out members so that tar and a reader of any ranges both find them, wherever they end', async () => {
  for (const sizes of [
    [1, 512, 0],
    [BLOCK_BYTES - 512, BLOCK_BYTES - 1024, 513],
    [BLOCK_BYTES - 2560, 512, 512],
    [9 * BLOCK_BYTES + 1, 1000, BLOCK_BYTES],
  ]) {
    const [gitDir, layout] = [scratch(), { packId: 'a'.repeat(64), sizes, refsSha256: '' }];
    mkdirSync(join(gitDir, 'objects/pack'), { recursive: true });
    const files = leadingMembers(layout.packId).map((name, index) => ({ name, content: randomBytes(sizes[index]) }));
    for (const { name, content } of files) writeFileSync(join(gitDir, name), content);
    const frames = [leadingFrame(gitDir, layout, signal), archiveOf(scratch(), ['.'], signal)];
    const archive = Buffer.concat(await Promise.all(frames.map((frame) => buffer(Readable.from(frame)))));

    const cwd = await unpack(archive);
    for (const { name, content } of files) assert.ok(readFileSync(join(cwd, '.git', name)).equals(content));
    for (const step of [5, 65_536, BLOCK_BYTES + 4, archive.length]) {
      const tar = Buffer.alloc(archive.length);
      for (let offset = 0; offset < archive.length; offset += step) {
        for (const [at, piece] of unframed(archive.subarray(offset, offset + step), offset)) piece.copy(tar, at);
      }
      for (const [index, { start, end }] of memberSpans(layout).entries()) {
        assert.ok(tar.subarray(start, end).equals(files[index].content), `${sizes} in steps of ${step}`);
      }
    }
  }
});

it('writes a size that tar reads, on both sides of 8 GiB', async () => {
  for (const sizeBytes of [2 ** 33 - 1, 2 ** 33, 2 ** 40 + 1]) {
    const { stdout } = await run('tar', ['-tvf', '-'], { input: tarHeader('./large.pack', sizeBytes, 0) });
    assert.match(stdout, new RegExp(` ${sizeBytes} .* ./large.pack`));
  }
});
