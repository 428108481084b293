import assert from 'node:assert/strict';
import { it } from 'node:test';
import fc from 'fast-check';
import { PackGmac } from '../../src/git/pack-gmac.ts';

function gmacOf(...chunks) {
  const gmac = new PackGmac();
  for (const chunk of chunks) gmac.update(Buffer.from(chunk));
  return gmac.digest();
}

it('a stored GMAC keeps its meaning', () => {
  // Test case 1 of the GCM specification.
  assert.equal(gmacOf(), '58e2fccefa7e3061367f1d57a4e7455a');
  assert.equal(gmacOf('PACK'.repeat(100)), 'a9943c6ddcad881715cce6bcba83b1d6');
});

it('a GMAC does not depend on the chunks, and changes with any bit and with the length', () => {
  const bytes = fc.uint8Array({ minLength: 1, maxLength: 5000, size: 'max' });
  fc.assert(
    fc.property(bytes, fc.nat(), fc.nat(7), (pack, position, bit) => {
      const [whole, at] = [gmacOf(pack), position % pack.length];
      assert.equal(gmacOf(pack.subarray(0, at), [], pack.subarray(at)), whole);
      assert.notEqual(gmacOf(pack, [0]), whole);
      assert.notEqual(gmacOf(pack.with(at, pack[at] ^ (1 << bit))), whole);
    }),
  );
});
