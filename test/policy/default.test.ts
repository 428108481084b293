import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import fc from 'fast-check';
import { packagedFile } from '../../src/base/package.ts';
import { buildDefaultPolicy } from './build-default.ts';
import { openPolicy, question } from './support.ts';

test('the shipped wasm is what its Rego compiles to', async () => {
  const shipped = readFileSync(packagedFile('policy/default.wasm'));
  assert.ok(shipped.equals(await buildDefaultPolicy()), 'run: node --import tsx test/policy/build-default.ts');
});

test('the default policy', async (t) => {
  const { allows } = await openPolicy(t);
  const purge = { host: 'localhost:8080', method: 'POST', protocol: 'admin', action: 'write' } as const;
  const cases = [
    ['a remote read', {}, true],
    ['a remote POST that reads', { method: 'POST' }, true],
    ['a remote push', { method: 'POST', action: 'write' }, false],
    ['the advertisement of a remote push', { action: 'write' }, false],
    ['a push in place', { method: 'POST', action: 'write', inPlace: true }, true],
    ['a webhook', { method: 'POST', action: 'write', protocol: 'webhook' }, true],
    ['a remote read of /admin', { protocol: 'admin' }, false],
    ['a remote read of an object', { protocol: 'objects' }, false],
    ['a read of an object with the admin token', { protocol: 'objects', admin: true }, true],
    ['a purge with the admin token', { ...purge, admin: true }, true],
    ['a purge from 127.0.0.1', { ...purge, sourceAddress: '127.0.0.1:5' }, true],
    ['a purge from ::1', { ...purge, sourceAddress: '[::1]:5' }, true],
    ['a purge from mapped 127.0.0.1', { ...purge, sourceAddress: '[::ffff:127.0.0.1]:5' }, true],
    ['a purge from 127.0.0.2', { ...purge, sourceAddress: '127.0.0.2:5' }, false],
    ['a purge from a claimed 127.0.0.1', { ...purge, sourceAddress: '127.0.0.1:0' }, false],
    ['a purge from a claimed ::1', { ...purge, sourceAddress: '[::1]:0' }, false],
    ['a purge from no address', { ...purge, sourceAddress: '' }, false],
  ] as const;
  // The second round is answered from memory.
  for (const [name, changes, expected] of [...cases, ...cases]) assert.equal(await allows(changes), expected, name);
});

test('a decision is immediate, and is reported', async (t) => {
  const { policy, events } = await openPolicy(t);
  const seen = [];
  events.on('policyDecision', (decision) => seen.push(decision));
  assert.deepEqual(policy.decide(question()), { allowed: true, clientIp: '192.0.2.7' });
  policy.decide(question({ action: 'write' }));
  assert.deepEqual(seen, ['allow', 'deny']);
});

test('X-Forwarded-For is believed only as far as trusted proxies wrote it', async (t) => {
  const { decide } = await openPolicy(t, 'trusted-proxies = ["10.0.0.0/24", "fd00::/64", "127.0.0.1/32"]');
  for (const [sourceAddress, forwardedFor, expected] of [
    ['192.0.2.7:5', '10.9.9.9, 192.0.2.7', '192.0.2.7'],
    ['10.0.0.1:5', '192.0.2.7', '192.0.2.7'],
    ['10.0.0.1:5', '192.0.2.7, 10.0.0.1', '192.0.2.7'],
    ['10.0.0.1:5', '10.9.9.9,192.0.2.7, 10.0.0.2,10.0.0.1', '192.0.2.7'],
    ['10.0.0.1:5', '10.0.0.1', '10.0.0.1'],
    ['10.0.0.1:5', '192.0.2.7:4711', '192.0.2.7'],
    ['[::ffff:10.0.0.1]:5', '::ffff:192.0.2.7', '192.0.2.7'],
    ['[fd00::1]:5', '2001:DB8:0:0::7', '2001:db8::7'],
    ['[fd00::1]:5', '[2001:db8::7]:4711', '2001:db8::7'],
    ['127.0.0.1:5', '127.0.0.1', '127.0.0.1'],
    ['127.0.0.1:5', '192.0.2.7, 127.0.0.1', '192.0.2.7'],
    ['127.0.0.1:5', '192.0.2.7, 10.9.9.9', '192.0.2.7'],
    ['127.0.0.1:5', '10.9.9.9', '127.0.0.1'],
    ['10.0.0.1:5', '127.0.0.1', '0.0.0.0'],
    ['10.0.0.1:5', '::ffff:7f00:1', '0.0.0.0'],
    ['10.0.0.1:5', '0x7f.1', '0.0.0.0'],
    ['10.0.0.1:5', 'unknown', '0.0.0.0'],
    ['10.0.0.1:5', `192.0.2.7${', 10.0.0.2'.repeat(40)}`, '0.0.0.0'],
  ]) {
    const { clientIp } = await decide({ sourceAddress, headers: { 'x-forwarded-for': forwardedFor } });
    assert.equal(clientIp, expected, `${sourceAddress} with ${forwardedFor}`);
  }
});

test('no header makes a client behind a proxy local, or anyone but itself', async (t) => {
  const { decide } = await openPolicy(t, 'trusted-proxies = ["10.0.0.0/24"]');
  const claim = fc.oneof(fc.string(), fc.ipV4Extended(), fc.ipV6(), fc.constantFrom('127.0.0.1', '::1', '10.0.0.1'));
  const from = (hops: string[]) =>
    decide({
      host: 'localhost',
      sourceAddress: '10.0.0.1:5',
      action: 'write',
      headers: { 'x-forwarded-for': hops.join(',') },
    });
  await fc.assert(
    fc.asyncProperty(fc.array(claim), async (claims) => {
      assert.equal((await from(claims)).allowed, false);
      assert.equal((await from([...claims, '192.0.2.7', '10.0.0.1'])).clientIp, '192.0.2.7');
    }),
    { seed: 1, numRuns: 500 },
  );
});
