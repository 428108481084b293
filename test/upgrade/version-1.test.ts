// The JSON holds the bytes that release 0.1.0 wrote for six small entries, as a file and as a manifest. Never write it anew.
import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { it } from 'node:test';
import { decodeManifest } from '../../src/store/common/sealed.ts';
import { HOUR } from '../store/contract.ts';
import { cleanUpAfter, openReplica } from '../store/replica.ts';
import { startRedis } from '../support/redis.ts';
import { eventually, scratch } from '../support/scratch.ts';

const ENTRIES = JSON.parse(readFileSync(new URL('version-1-entries.json', import.meta.url), 'utf8'));
const FOR_EVER = 'max-ttl = "876000h"';
const bytesOf = ({ base64 }) => Buffer.from(base64, 'base64');

async function assertCounted({ store }, tier) {
  const { entries, shares } = await eventually(async () => {
    const usage = (await store.usage())[tier];
    return usage.shares.length === ENTRIES.length && usage;
  });
  assert.deepEqual(shares.map(({ share }) => share).sort(), ENTRIES.map(({ share }) => share).sort());
  assert.equal(entries, ENTRIES.length - 1, 'all but the record');
}

async function assertWhole(replica) {
  for (const { key, text } of ENTRIES) assert.equal(String(await replica.fetch(key)), text);
  assert.deepEqual(replica.faults, []);
}

it("version 1 files join their protocols' shares before anyone reads them, and open whole", async (test) => {
  const state = scratch('state');
  for (const { disk } of ENTRIES) {
    const file = join(state, 'cache', disk.path);
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, bytesOf(disk));
  }
  const replica = await cleanUpAfter(test)(openReplica(`cache disk { ${FOR_EVER} }`, state));
  await assertCounted(replica, 'disk');
  await assertWhole(replica);
});

it('version 1 manifests, which Redis and S3 hold, decode', () => {
  for (const { key, text, manifest } of ENTRIES) {
    const decoded = decodeManifest(manifest.name, bytesOf(manifest));
    assert.deepEqual([decoded.key, String(decoded.bytes)], [key, text]);
  }
});

it('version 1 entries in Redis open whole, and then join their shares', async (test) => {
  const using = cleanUpAfter(test);
  const redis = await using(startRedis());
  for (const { manifest } of ENTRIES)
    await redis.client.set(`cachew:v1:entry:${manifest.name}`, bytesOf(manifest), 'PX', HOUR);
  await redis.client.set(`cachew:v1:version:${ENTRIES[0].manifest.name}`, 'body-objects', 'PX', HOUR);
  const replica = await using(openReplica(redis.hcl(FOR_EVER)));
  await assertWhole(replica);
  await assertCounted(replica, 'redis');
});
