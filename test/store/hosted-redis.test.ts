// Redis as services set it up: servers announced by address, ACL users, and configs that are nearly right.
import assert from 'node:assert/strict';
import { it } from 'node:test';
import { selfSigned, startCluster, startRedis, startSentinel } from '../support/redis.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { keyOf } from './contract.ts';
import { cleanUpAfter, openReplica } from './replica.ts';

const BODY = Buffer.from('a body');
const forLocalhost = () => selfSigned(scratch(), 'DNS:localhost');
const byName = (hcl) => hcl.replace('@127.0.0.1', '@localhost').replace(/nodes = .*/, '');

async function assertWorks(using, hcl) {
  const [first, second] = [await using(openReplica(hcl)), await using(openReplica(hcl))];
  const key = keyOf();
  await first.commit(key, BODY);
  assert.deepEqual(await eventually(() => second.fetch(key)), BODY);
  const { entries, confirmed } = await first.purge(key.scope);
  assert.deepEqual([entries, confirmed.length], [1, 2]);
}

async function assertSays(using, hcl, expected) {
  const replica = await using(openReplica(hcl));
  // Of a cluster, one node has some of the keys.
  const purges = Array.from({ length: 12 }, (_, index) => replica.purge(`a.test/${index}`));
  assert.ok(
    (await Promise.allSettled(purges)).some(({ status }) => status === 'rejected'),
    hcl,
  );
  const said = () => [...new Set(replica.faults.map(({ error }) => error.message))].join('\n');
  await eventually(() => expected.test(said())).catch(() => assert.match(said(), expected));
  return replica;
}

it('reaches a TLS cluster that announces addresses under a certificate for its name, and no other', async (test) => {
  const using = cleanUpAfter(test);
  const cluster = await using(startCluster({ password: 'p', tls: forLocalhost() }));
  await assertWorks(using, byName(cluster.hcl()));
  await assertSays(using, cluster.hcl(), /does not match certificate's altnames/);
  await assertSays(using, byName(cluster.hcl()).replace(/ca-file.*/, ''), /name its CA in ca-file/);
  await assertSays(using, byName(cluster.hcl()).replace('cluster = true', ''), /set cluster = true/);
});

it('reaches the master that a Sentinel announces by address, with a user for the Sentinel', async (test) => {
  const using = cleanUpAfter(test);
  const group = await using(startSentinel({ password: 'p', tls: forLocalhost() }));
  await group.sentinel.client.call('acl', 'setuser', 'watcher', 'on', '>own', '&*', '+@all');
  const hcl = byName(group.hcl()).replace(
    'sentinel-password = "p"',
    'sentinel-password = "own"\nsentinel-username = "watcher"',
  );
  await assertWorks(using, hcl);
  await assertSays(using, hcl.replace('"watcher"', '"other"'), /WRONGPASS.*sentinel-username/);
});

it('names the rights that an ACL user lacks, and works with just those', async (test) => {
  const using = cleanUpAfter(test);
  const redis = await using(startRedis({ password: 'p' }));
  await redis.client.call('acl', 'setuser', 'ci', 'on', '>own', '~*', 'resetchannels', '+@all');
  const hcl = redis.hcl('', redis.url.replace(':p@', 'ci:own@'));
  const replica = await assertSays(using, hcl, /channel.*&cachew:\*/);
  const { message } = await replica.purge('a.test/app').catch((error) => error);
  await redis.client.call('acl', 'setuser', 'least', 'on', '>own', ...message.split(': ').at(-1).split(' '));
  await assertWorks(using, hcl.replace('ci:own', 'least:own'));
});

it('takes a password that stands alone in the URL, and names other near misses', async (test) => {
  const using = cleanUpAfter(test);
  const redis = await using(startRedis({ password: 'p' }));
  await assertWorks(using, redis.hcl('', redis.url.replace(':p@', 'p@')));
  await assertSays(using, redis.hcl('cluster = true'), /leave out cluster = true/);
  await assertSays(using, redis.hcl('', redis.url.replace(':p@', ':wrong@')), /WRONGPASS.*check username/);
});
