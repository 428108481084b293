import assert from 'node:assert/strict';
import { it } from 'node:test';
import fc from 'fast-check';
import { parseNetrc } from '../../src/cli/git/transport/netrc.ts';
import { describeLogins } from './logins.ts';

describeLogins();

it('reads back any .netrc', () => {
  const value = fc.string({ minLength: 1 });
  const entries = fc.array(
    fc.record({ machine: fc.domain(), login: value, password: value }, { noNullPrototype: true }),
  );
  const gap = fc.constantFrom(' ', '\t', '\r\n', '\n# machine old.test\n', '\nmacdef init\nmachine in.macro\n\n');
  const word = (text) => (/^[^\s"]+$/.test(text) ? text : `"${text.replace(/["\\]/g, '\\$&')}"`);
  const property = fc.property(entries, gap, (listed, between) => {
    const pairs = listed.flatMap((entry) => Object.entries(entry).map(([name, text]) => `${name} ${word(text)}`));
    assert.deepEqual(parseNetrc(`${pairs.join(between)} default login any`), [...listed, { login: 'any' }]);
  });
  fc.assert(property, { seed: 17, numRuns: 200 });
});
