import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { Readable } from 'node:stream';
import { after, before, describe, it } from 'node:test';
import fc from 'fast-check';
import { installParts } from '../../src/cli/git/helper/install.ts';
import { encodeHeader, HEADER_START_BYTES } from '../../src/git/ready-pack-format.ts';
import { findOnPath } from '../../src/tools/programs.ts';
import { fetchPost, uploadPackPost, v2Body } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

/** Each chunk is only lent, as from a socket. */
const downloadOf =
  (...chunks) =>
  async (take) => {
    for (const chunk of chunks) {
      const lent = Buffer.from(chunk);
      if (take(lent) === 'enough') return;
      lent.fill(0);
    }
  };

describe('ready packs on the cache', () => {
  let origin;
  let stack;
  let commands;

  before(async () => {
    origin = await startGitOrigin();
    const bin = scratch('bin');
    commands = join(bin, 'commands');
    writeFileSync(commands, '');
    writeFileSync(join(bin, 'git'), `#!/bin/sh\necho "$1" >> '${commands}'\nexec '${await findOnPath('git')}' "$@"\n`, {
      mode: 0o755,
    });
    stack = await startStack({
      config: `${origin.block()}strategy git { mirror = "never" }\ncache disk { limit-mb = 20 }`,
      env: { PATH: `${bin}${delimiter}${process.env.PATH}` },
    });
  });

  after(async () => {
    await stack.close();
    origin.close();
  });

  const indexings = () => readFileSync(commands, 'utf8').match(/index-pack/g)?.length ?? 0;
  const ask = (name, id, options = {}) =>
    stack.request(`/test/${name}/cachew-ready-pack`, { ...fetchPost([`want ${id}`]), ...options });
  const scratchIsEmpty = () => {
    const folder = join(stack.service.state, 'ready-packs');
    return eventually(() => !existsSync(folder) || readdirSync(folder).length === 0, 'the scratch folder to be empty');
  };

  it('makes one pack and one index for a cold crowd, also of ordinary clients, and one of each for a top-up', async () => {
    const repository = await origin.create('crowd.git');
    for (const status of [/detail=held/, /hit; detail=topped-up/]) {
      const id = await repository.commit();
      const before = indexings();
      const ordinary = () => stack.request('/test/crowd.git/git-upload-pack', fetchPost([`want ${id}`]));
      const { result, packs } = await origin.count(async () => {
        const crowd = Array.from({ length: 16 }, () => ask('crowd.git', id, { localAddress: '127.0.0.2' }));
        if (before === 0) await ordinary();
        return Promise.all(crowd);
      });
      assert.deepEqual([packs, indexings() - before], [1, 1]);
      for (const answer of result) assert.deepEqual([answer.status, answer.body], [200, result[0].body]);
      await eventually(async () => status.test((await ask('crowd.git', id)).cacheStatus));
    }
    await scratchIsEmpty();
  });

  it('makes a new base once the top-up has grown large', async () => {
    const repository = await origin.create('grown.git');
    await ask('grown.git', await repository.head());
    const large = await repository.commit({ 'large.bin': randomBytes(1_200_000) });
    assert.match((await ask('grown.git', large)).cacheStatus, /detail=not-held/);
    const next = await repository.commit();
    const { result, bytes } = await origin.count(() => ask('grown.git', next));
    assert.match(result.cacheStatus, /detail=topped-up/);
    assert.ok(result.body.length > 1_200_000 && bytes < 10_000);
  });

  it('finds out only once that a pack is too large to keep', async () => {
    const id = await (await origin.create('huge.git')).commit({ 'huge.bin': randomBytes(21 << 20) });
    const before = indexings();
    assert.equal((await ask('huge.git', id)).status, 422);
    const { result, packs } = await origin.count(() => ask('huge.git', id));
    assert.deepEqual([result.status, packs, indexings()], [422, 0, before]);
  });

  it('refuses what is no first fetch, and keeps nothing of a failed pack', async () => {
    const id = await (await origin.create('odd.git')).head();
    const bodies = [
      v2Body('ls-refs', []),
      v2Body('fetch', [`want ${id}`, `have ${id}`, 'done']),
      v2Body('fetch', [`want ${id}`, 'filter blob:none', 'done']),
      v2Body('fetch', ['want --upload-pack=x', 'done']),
      Buffer.from('junk'),
      Buffer.alloc(0),
    ];
    for (const body of bodies) assert.equal((await ask('odd.git', id, uploadPackPost(body))).status, 422);
    assert.equal((await ask('odd.git', id, uploadPackPost(Buffer.alloc(9 << 20)))).status, 413);
    assert.equal((await ask('odd.git', 'a'.repeat(40))).status, 403);

    origin.transform = async function* (chunks) {
      const body = Buffer.concat(await Readable.from(chunks).toArray());
      yield origin.requests.at(-1).command === 'fetch' ? body.subarray(0, -40) : body;
    };
    assert.equal((await ask('odd.git', id)).status, 502);
    origin.transform = undefined;
    assert.equal((await ask('odd.git', id)).status, 200);
    await scratchIsEmpty();
  });

  it('installs an answer however it is split, and nothing of one that has any bit flipped or is cut anywhere', async () => {
    const { body } = await ask('split.git', await (await origin.create('split.git')).head());
    const install = async (bytes, at) => {
      const folder = scratch('pack');
      const outcome = await installParts(
        downloadOf(bytes.subarray(0, at), bytes.subarray(at)),
        folder,
        'sha1',
        true,
      ).then(
        () => 'installed',
        (error) => error.code,
      );
      return [outcome, readdirSync(folder).length];
    };
    const headerEnd = body.indexOf('PACK');
    const header = JSON.parse(body.toString('latin1', HEADER_START_BYTES, headerEnd));
    const { gmac, ...packOfRelease } = header.pack;
    assert.match(gmac, /^[0-9a-f]{32}$/);
    const ofRelease = Buffer.concat([encodeHeader({ ...header, pack: packOfRelease }), body.subarray(headerEnd)]);
    const position = fc.nat(ofRelease.length - 1);
    await fc.assert(
      fc.asyncProperty(
        fc.constantFrom(body, ofRelease),
        position,
        position,
        fc.nat(7),
        async (body, at, where, bit) => {
          assert.deepEqual(await install(body, at), ['installed', 2]);
          assert.deepEqual(await install(Buffer.concat([body, Buffer.alloc(1)]), at), ['bad-ready-pack', 0]);
          assert.deepEqual(await install(body.subarray(0, where), at), ['bad-ready-pack', 0]);
          const changed = Buffer.from(body);
          changed[where] ^= 1 << bit;
          assert.deepEqual(await install(changed, at), ['bad-ready-pack', 0]);
        },
      ),
      { seed: 7, numRuns: 60 },
    );

    const file = { sizeBytes: 40, checksum: 'a'.repeat(40) };
    const good = { version: 1, pack: file, index: file, topUp: false, tips: [], shallows: null };
    for (const [change, message] of [
      [{ version: 2 }, /format that this version does not know/],
      [{ pack: { ...file, checksum: '../../hooks/x' } }, /malformed/],
      [{ index: { ...file, sizeBytes: -1 } }, /malformed/],
      [{ shallows: ['a\nb'] }, /malformed/],
      [{ tips: undefined }, /malformed/],
    ]) {
      await assert.rejects(
        installParts(downloadOf(encodeHeader({ ...good, ...change })), scratch(), 'sha1', false),
        message,
      );
    }
  });
});
