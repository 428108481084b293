import assert from 'node:assert/strict';
import { it } from 'node:test';
import fc from 'fast-check';
import { isPublicAddress } from '../../src/origin/public-address.ts';
import { formatAssetPath, parseAssetPath } from '../../src/protocols/downloads/github-releases/asset-path.ts';
import { parseModulePath, privateMatcher } from '../../src/protocols/downloads/gomod/module-path.ts';
import {
  currentAgeMs,
  httpDateMs,
  parseDirectives,
  statedLifetimeMs,
} from '../../src/protocols/http-cache/cache-control.ts';
import { segmentsOf } from '../../src/protocols/http-cache/names.ts';

const check = (property) => fc.assert(property, { seed: 9111, numRuns: 300 });
const word = fc.stringMatching(/^[a-zA-Z][a-zA-Z0-9-]{0,8}$/);

it('what stands in quotes is never a directive, and hides none', () => {
  check(
    fc.property(fc.string(), fc.nat(), (text, seconds) => {
      const quoted = `"max-age=1, no-store, ${text.replace(/["\\]/g, '\\$&')}"`;
      const headers = { 'cache-control': `extension=${quoted}, Max-Age=${seconds}` };
      assert.equal(statedLifetimeMs(headers, 0), seconds * 1000);
      assert.ok(parseDirectives(`extension=${quoted},PRIVATE`).has('private'));
    }),
  );
});

it('any headers give a lifetime and an age that are numbers, and not negative', () => {
  const value = fc.oneof(
    fc.string(),
    fc.bigInt().map(String),
    fc.date({ noInvalidDate: true }).map((date) => date.toUTCString()),
  );
  const control = value.map((text) => `max-age=${text}`);
  check(
    fc.property(
      fc.record({ 'cache-control': control, expires: value, date: value, age: value }, { requiredKeys: [] }),
      (headers) => {
        for (const ms of [statedLifetimeMs(headers, 1e12) ?? 0, currentAgeMs(headers, 1e12, 1e12)])
          assert.ok(ms >= 0 && ms < Infinity);
      },
    ),
  );
});

it('reads the three forms of an HTTP date, and nothing else', () => {
  for (const text of ['Sun, 06 Nov 1994 08:49:37 GMT', 'Sunday, 06-Nov-94 08:49:37 GMT', 'Sun Nov  6 08:49:37 1994']) {
    assert.equal(httpDateMs(text), 784_111_777_000, text);
  }
  for (const text of ['99999', '0', '2999-01-01', '']) assert.equal(httpDateMs(text), undefined);
  assert.equal(statedLifetimeMs({ 'cache-control': 'max-age=10, max-age=3600' }, 0), 0);
});

it('an asset path survives being written and read', () => {
  const part = fc.string({ minLength: 1, unit: 'grapheme' }).filter((text) => !text.includes('/'));
  const tag = fc.option(
    fc.array(part, { minLength: 1, maxLength: 3 }).map((parts) => parts.join('/')),
    { nil: undefined },
  );
  check(
    fc.property(fc.record({ owner: word, repository: word, tag, file: part }), (path) => {
      assert.deepEqual(parseAssetPath(segmentsOf(formatAssetPath(path))), { ...path });
    }),
  );
});

it('a module has one path however it is escaped, and stays private below its pattern', () => {
  check(
    fc.property(fc.array(word, { minLength: 1, maxLength: 4 }), fc.constantFrom('!', '%21'), (elements, mark) => {
      const module = elements.join('/');
      const spell = (sign) => `/${module.replace(/[A-Z]/g, (letter) => sign + letter.toLowerCase())}/@v/v1.2.3.zip`;
      assert.deepEqual(parseModulePath(segmentsOf(spell(mark))), {
        module,
        kind: 'zip',
        version: 'v1.2.3',
        path: spell('!'),
      });
      assert.ok(privateMatcher([`other.test,${elements[0]}/`])(module));
      assert.ok(!privateMatcher([`${module}/*`, `${module}x`, `?${module}`])(module));
    }),
  );
});

it('no private range counts as public', () => {
  const special = [
    '10.0.0.1',
    '172.16.0.1',
    '192.168.0.1',
    '169.254.0.1',
    '100.64.0.1',
    '0.0.0.0',
    '224.0.0.1',
    '::1',
    '::',
    'fd00::1',
    'fe80::1',
    '::ffff:10.0.0.1',
    '64:ff9b::a00:1',
    '2002:a00:1::',
  ];
  assert.deepEqual(special.filter(isPublicAddress), []);
  assert.ok(isPublicAddress('93.184.215.14'));
});
