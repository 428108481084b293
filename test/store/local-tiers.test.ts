import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import {
  closeSync,
  openSync,
  readdirSync,
  readFileSync,
  statSync,
  truncateSync,
  utimesSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { deferred } from '../../src/base/async.ts';
import { DiskTier } from '../../src/store/disk/disk.ts';
import { LocalMetadataStore } from '../../src/store/local-metadata.ts';
import { MemoryTier } from '../../src/store/memory.ts';
import { Spool } from '../../src/store/spool.ts';
import { openSpoolSpace } from '../../src/store/spool-space.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { bodyIn, drain, HOUR, keyOf, recordOf, tierContract } from './contract.ts';

const MB = 1024 * 1024;
const memory = (limitBytes = 64 * MB) => new MemoryTier({ limitBytes, maxObjectBytes: limitBytes / 2, maxTtlMs: HOUR });
const spools = (options = {}) =>
  openSpoolSpace({ directory: scratch(), limitBytes: 64 * MB, maxStallMs: HOUR, ...options });
const disk = async ({ directory = scratch(), ...options } = {}) =>
  new DiskTier({
    directory,
    spools: await spools({ directory: join(directory, 'spool') }),
    limitBytes: 64 * MB,
    maxEntries: 10_000,
    maxTtlMs: HOUR,
    onFault() {},
    ...options,
  });
const filesUnder = (directory) =>
  readdirSync(directory, { recursive: true })
    .map((name) => join(directory, name))
    .filter((path) => statSync(path, { throwIfNoEntry: false })?.isFile());

async function putRandom(tier, size) {
  const [key, body] = [keyOf(), randomBytes(size)];
  await tier.put(key, recordOf(body), [body]);
  return key;
}

function flipByte(path, position) {
  const descriptor = openSync(path, 'r+');
  writeSync(descriptor, Buffer.from([readFileSync(path)[position] ^ 1]), 0, 1, position);
  closeSync(descriptor);
}

tierContract('memory', memory);
tierContract('disk', disk);

for (const [name, create] of Object.entries({ memory, disk: (limitBytes) => disk({ limitBytes }) })) {
  it(`the ${name} tier evicts the least recently used entry`, async () => {
    const tier = await create(3.5 * MB);
    const [first, second, third] = [await putRandom(tier, MB), await putRandom(tier, MB), await putRandom(tier, MB)];
    await bodyIn(tier, first);
    const fourth = await putRandom(tier, MB);
    const held = await Promise.all([first, second, third, fourth].map(async (key) => !!(await bodyIn(tier, key))));
    assert.deepEqual(held, [true, false, true, true]);
    assert.ok((await tier.usage()).sizeBytes <= 3.5 * MB);
  });
}

it('the memory tier takes nothing new while slow readers pin what it evicted', async () => {
  const tier = memory(4 * MB);
  const key = await putRandom(tier, 1.5 * MB);
  const reader = await tier.open(key);
  await tier.delete(key);
  await assert.rejects(putRandom(tier, 10), /no room/);
  reader.close();
  assert.ok(await bodyIn(tier, await putRandom(tier, 10)));
});

describe('the disk tier', () => {
  it('keeps no more entries than max-entries, also when it is lowered over a restart', async () => {
    const directory = scratch();
    const tier = await disk({ directory, maxEntries: 3 });
    const keys = [];
    for (let count = 0; count < 5; count++) keys.push(await putRandom(tier, 10));
    await eventually(() => filesUnder(directory).length === 3);
    const held = await Promise.all(keys.map(async (key) => !!(await bodyIn(tier, key))));
    assert.deepEqual(held, [false, false, true, true, true]);
    await disk({ directory, maxEntries: 1 });
    await eventually(() => filesUnder(directory).length === 1);
  });

  it('keeps entries and their order of use over a restart, and drops unfinished spools', async () => {
    const directory = scratch();
    const before = await disk({ directory });
    const [old, recent] = [await putRandom(before, MB), await putRandom(before, MB)];
    const oldFile = filesUnder(directory).find((path) => path.endsWith(old.id));
    utimesSync(oldFile, new Date(0), statSync(oldFile).mtime);
    writeFileSync(join(directory, 'spool', 'unfinished'), 'x');
    const after = await disk({ directory, limitBytes: 1.5 * MB });
    await eventually(() => filesUnder(directory).length === 1);
    assert.equal(await bodyIn(after, old), undefined);
    assert.equal((await bodyIn(after, recent)).length, MB);
  });

  it("keeps a body of just its limit's size, and evicts nothing for a larger one", async () => {
    const tier = await disk({ limitBytes: MB });
    const key = await putRandom(tier, MB);
    await assert.rejects(putRandom(tier, MB + 1), { code: 'no-room' });
    assert.equal((await bodyIn(tier, key)).length, MB);
  });

  it('removes an expired file that nobody asks for', async () => {
    const directory = scratch();
    await putRandom(await disk({ directory, maxTtlMs: 500 }), 10);
    assert.equal(filesUnder(directory).length, 1);
    await eventually(() => filesUnder(directory).length === 0);
  });

  it('never gives a whole body from a file that was cut or changed', async () => {
    const damages = [
      (path) => truncateSync(path, 100_000),
      (path) => truncateSync(path, 0),
      (path) => flipByte(path, 2_000_000),
      (path) => flipByte(path, statSync(path).size - 40),
    ];
    for (const damage of damages) {
      const directory = scratch();
      const faults = [];
      const tier = await disk({ directory, onFault: (error) => faults.push(error.code) });
      const key = await putRandom(tier, 3 * MB);
      damage(filesUnder(directory)[0]);
      assert.equal(await bodyIn(tier, key).catch(() => undefined), undefined);
      assert.deepEqual(faults, ['damaged-entry']);
      assert.deepEqual(filesUnder(directory), []);
    }
  });

  it('notices a change that is made during a read', async () => {
    const directory = scratch();
    const tier = await disk({ directory });
    const entry = await tier.open(await putRandom(tier, 3 * MB));
    flipByte(filesUnder(directory)[0], 5);
    await assert.rejects(drain(entry.read()), /checksum/);
    entry.close();
  });
});

describe('a spool', () => {
  it('gives a failure to its readers as an error, never as an end', async () => {
    const spool = await Spool.create(await spools());
    const reader = spool.follow();
    const reading = drain(reader.read());
    await spool.append(Buffer.from('half'));
    spool.fail(new Error('cut'));
    await assert.rejects(reading, /cut/);
    reader.close();
    await spool.release();
  });

  it('gives any range of what it has so far, however that came', async () => {
    const body = randomBytes(300_000);
    const offsets = fc
      .array(fc.nat(body.length), { minLength: 2, maxLength: 6 })
      .map((all) => all.sort((a, b) => a - b));
    const space = await spools();
    const property = fc.asyncProperty(offsets, offsets, async (cuts, [start, end]) => {
      const spool = await Spool.create(space);
      const reader = spool.follow();
      for (const [index, cut] of cuts.entries()) await spool.append(body.subarray(cuts[index - 1] ?? 0, cut));
      const reading = drain(reader.read({ start, end }));
      await spool.append(body.subarray(cuts.at(-1)));
      assert.ok(body.subarray(start, end).equals(Buffer.concat(await reading)));
      reader.close();
      await spool.release();
    });
    await fc.assert(property, { seed: 1, numRuns: 50 });
  });

  it('whose file is damaged gives no wrong byte, and becomes no entry', async () => {
    for (const position of [5, 199_999]) {
      const [tier, spool, body] = [await disk(), await Spool.create(await spools()), randomBytes(200_001)];
      await spool.append(body.subarray(0, -1));
      flipByte(spool.path, position);
      await spool.append(body.subarray(-1));
      spool.end();
      const reader = spool.follow();
      await assert.rejects(drain(reader.read()), { code: 'damaged-entry' });
      await assert.rejects(tier.adopt(keyOf(), recordOf(body), spool), { code: 'damaged-entry' });
      reader.close();
      await spool.release();
    }
  });

  it('gives its readers a large chunk while that is written, and the whole body if the write then fails', async (t) => {
    const spool = await Spool.create(await spools());
    const [prompt, late] = [spool.follow(), spool.follow()];
    const parts = [100_000, 200_000, 300_000].map((size) => randomBytes(size));
    await spool.append(parts[0]);
    const write = deferred();
    t.mock.method(spool.file, 'writev', () => write.promise);
    const appended = spool.append(parts[1]);
    const [early] = await drain(prompt.read({ start: 100_000, end: 300_000 }));
    assert.ok(parts[1].equals(early));
    prompt.close();
    write.reject(new Error('the disk is full'));
    await appended;
    const reading = drain(late.read());
    await spool.append(parts[2]);
    spool.end();
    assert.ok(Buffer.concat(parts).equals(Buffer.concat(await reading)));
    assert.equal(spool.overflowed, true);
    late.close();
    await spool.release();
  });

  it('waits for a reader that pauses once it has overflowed', async (t) => {
    const spool = await Spool.create(await spools({ limitBytes: 1 }));
    const [prompt, paused] = [spool.follow(), spool.follow()];
    const readings = [drain(prompt.read())];
    t.mock.timers.enable({ apis: ['setTimeout'] });
    await spool.append(Buffer.from('one'));
    const appended = spool.append(Buffer.from('two'));
    await nextTurn();
    t.mock.timers.tick(HOUR - 1);
    await nextTurn();
    readings.push(drain(paused.read()));
    await appended;
    spool.end();
    for (const reading of readings) assert.equal(String(Buffer.concat(await reading)), 'onetwo');
    for (const reader of [prompt, paused]) reader.close();
    await spool.release();
  });

  it('cuts off a reader that holds up another for too long once it has overflowed', async (t) => {
    const spool = await Spool.create(await spools({ limitBytes: 1 }));
    const [prompt, stalled] = [spool.follow(), spool.follow()];
    const reading = drain(prompt.read());
    t.mock.timers.enable({ apis: ['setTimeout'] });
    const ticking = setInterval(() => t.mock.timers.tick(HOUR), 5);
    for (const text of ['one', 'two']) await spool.append(Buffer.from(text));
    clearInterval(ticking);
    spool.end();
    assert.equal(String(Buffer.concat(await reading)), 'onetwo');
    await assert.rejects(drain(stalled.read()), /held up the others/);
    prompt.close();
    await spool.release();
  });

  it('still feeds its readers when the disk has no more room, and gives the room back', async () => {
    const space = await spools({ limitBytes: MB });
    const spool = await Spool.create(space);
    const body = randomBytes(3 * MB);
    const readers = [spool.follow(), spool.follow()];
    const readings = readers.map((reader) => drain(reader.read()));
    for (let start = 0; start < body.length; start += 100_000)
      await spool.append(body.subarray(start, start + 100_000));
    spool.end();
    for (const reading of readings) assert.ok(body.equals(Buffer.concat(await reading)));
    assert.equal(spool.overflowed, true);
    for (const reader of readers) reader.close();
    await spool.release();
    assert.ok(space.reserve(MB));
  });
});

it('the local metadata keeps an epoch over a restart only once an entry needs it, and until it is rotated', async () => {
  const directory = scratch();
  const metadata = new LocalMetadataStore(directory);
  const epoch = await metadata.epoch('a');
  assert.notEqual(await new LocalMetadataStore(directory).epoch('a'), epoch);
  assert.equal(await metadata.keepEpoch('a', epoch), true);
  assert.equal(await new LocalMetadataStore(directory).epoch('a'), epoch);
  await metadata.rotateEpoch('a');
  assert.equal(await metadata.keepEpoch('a', epoch), false);
  assert.notEqual(await new LocalMetadataStore(directory).epoch('a'), epoch);
});
