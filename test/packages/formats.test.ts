import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { describe, it } from 'node:test';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { parse, stringify } from 'yaml';
import { acceptsGzip } from '../../src/base/compression.ts';
import { packagesFormat } from '../../src/protocols/downloads/apt/lists.ts';
import { chartIndexFormat } from '../../src/protocols/downloads/helm/chart-index.ts';
import { packumentFormat } from '../../src/protocols/downloads/npm/packument.ts';
import { distributionOf } from '../../src/protocols/downloads/pypi/distributions.ts';
import { htmlPageFormat } from '../../src/protocols/downloads/pypi/html-page.ts';
import { changedJson, jsonPieces } from '../../src/protocols/http-cache/packages/json-pieces.ts';
import { debianTool } from '../support/tools.ts';
import { hashOf, packument } from './support.ts';

const SEEDED = { seed: 19, numRuns: 200 };
const SHA = 'ab'.repeat(32);
const VIEW = { prefix: 'http://cache', linkTo: (url) => `http://cache/${url.split('/').at(-1)}`, hidden: new Set() };

async function* slices(content, size) {
  const bytes = Buffer.from(content);
  for (let start = 0; start < bytes.length; start += size) yield bytes.subarray(start, start + size);
}

function sourceOf(content, size = 7, url = 'https://r.test/base/index') {
  return { bytes: slices(content, size), mediaType: '', registryUrl: 'https://r.test/base', url, finalUrl: url };
}

async function joined(pieces) {
  let text = '';
  for await (const piece of pieces) text += piece;
  return text;
}

async function rewritten(format, content, view = VIEW, size = 7) {
  const { files } = await format.read(sourceOf(content, size));
  return { files, text: await joined(format.rewrite(sourceOf(content, size), files, view)) };
}

describe('JSON in pieces', () => {
  const copy = (text, size) => joined(changedJson(jsonPieces(slices(text, size), 'versions'), ({ value }) => value));
  const value = fc.jsonValue({ maxDepth: 3, stringUnit: 'grapheme' });
  const documents = fc.dictionary(fc.oneof(fc.constant('versions'), fc.string()), value, { maxKeys: 4 });
  const sizes = fc.integer({ min: 1, max: 40 });

  it('gives any object back, wherever its bytes are cut', () =>
    fc.assert(
      fc.asyncProperty(documents, sizes, fc.constantFrom(0, 2), async (document, size, indent) => {
        assert.equal(await copy(`\ufeff${JSON.stringify(document, null, indent)}\r\n`, size), JSON.stringify(document));
      }),
      SEEDED,
    ));

  it('refuses just what JSON.parse refuses', () =>
    fc.assert(
      fc.asyncProperty(
        documents,
        fc.nat(),
        fc.constantFrom('', ...'{}[],:"\\x'),
        fc.nat(1),
        async (document, at, put, taken) => {
          const whole = [...JSON.stringify(document)];
          const text = whole.toSpliced(at % (whole.length + 1), taken, put).join('');
          let expected;
          try {
            expected = JSON.parse(text);
          } catch {
            return assert.rejects(copy(text, 5), { code: 'malformed-index' }, text);
          }
          assert.equal(JSON.stringify(JSON.parse(await copy(text, 5))), JSON.stringify(expected));
        },
      ),
      { ...SEEDED, numRuns: 1000 },
    ));

  it('refuses a piece past its limit', () =>
    assert.rejects(copy(`{"readme":"${'x'.repeat(17 * 2 ** 20)}"}`, 2 ** 20), /entry larger than 16/));
});

describe("Helm's index", () => {
  const versions = fc.array(
    fc.record({ description: fc.string({ unit: 'grapheme' }), links: fc.integer({ min: 0, max: 2 }) }),
    { maxLength: 6 },
  );
  const styles = [
    (index) => stringify(index),
    (index) => stringify(index, { indentSeq: false }).replaceAll('\n', '\r\n'),
    (index) => stringify(index, { defaultStringType: 'BLOCK_FOLDED', defaultKeyType: 'PLAIN' }),
    (index) => `\ufeff---\n# about\n${stringify(index, { defaultStringType: 'QUOTE_SINGLE' })}`,
    (index) => JSON.stringify(index),
    (index) => JSON.stringify(index, null, 2),
  ];

  it('changes the URLs and nothing else, in any style, wherever it is cut', () =>
    fc.assert(
      fc.asyncProperty(
        fc.array(versions, { maxLength: 4 }),
        fc.constantFrom(...styles),
        fc.integer({ min: 1, max: 300 }),
        async (charts, style, size) => {
          const indexWith = (base) => ({
            apiVersion: 'v1',
            entries: Object.fromEntries(
              charts.map((list, chart) => [
                `c${chart}`,
                list.map(({ description, links }, version) => ({
                  annotations: { urls: ['https://other.test/not-a-chart'], digest: 'no' },
                  description,
                  urls: Array.from({ length: links }, (_, link) => `${base}c${chart}-${version}-${link}.tgz`),
                  digest: SHA,
                })),
              ]),
            ),
            serverInfo: { a: [{ urls: ['x'] }] },
          });
          const written = style(indexWith(''));
          const { files, text } = await rewritten(chartIndexFormat, written, VIEW, size);
          const expected = parse(written);
          for (const each of Object.values(expected.entries).flat())
            each.urls = each.urls.map((url) => `http://cache/${url}`);
          assert.deepEqual(parse(text), expected);
          assert.equal(
            files.length,
            charts.flat().reduce((sum, { links }) => sum + links, 0),
          );
          for (const { digest } of files) assert.equal(digest.hex, SHA);
        },
      ),
      SEEDED,
    ));

  it('is not a page or a list', async () => {
    for (const text of ['<html>log in</html>', '- a\n- b\n', '', 'entries: {}\n]'])
      await assert.rejects(chartIndexFormat.read(sourceOf(text)), { code: 'malformed-index' }, text);
  });
});

describe("PyPI's HTML", () => {
  it('keeps hashes and attributes, follows a base, and keeps text as text', async () => {
    const page = `<!DOCTYPE html><base href="/files/"><A HREF=a-1.whl#sha256=${SHA} data-requires-python="&gt;=3.8"
      data-yanked='"bad" & old' data-core-metadata="sha256=${'cd'.repeat(32)}">a &lt;1&gt; é</A><br/><a href="mailto:x">x</a>`;
    const { files, text } = await rewritten(htmlPageFormat, page, VIEW, 3);
    assert.deepEqual(
      files.map(({ url, digest }) => [url, digest.hex]),
      [
        ['https://r.test/files/a-1.whl', SHA],
        ['https://r.test/files/a-1.whl.metadata', 'cd'.repeat(32)],
      ],
    );
    const link = `<a href="http://cache/a-1.whl#sha256=${SHA}" data-requires-python="&gt;=3.8" data-yanked="&quot;bad&quot; &amp; old" data-core-metadata="sha256=${'cd'.repeat(32)}">`;
    assert.equal(text, `<!DOCTYPE html><base href="/files/">${link}a &lt;1&gt; é</a><br><a href="mailto:x">x</a>`);
  });

  it('refuses endless nesting', () =>
    assert.rejects(htmlPageFormat.read(sourceOf('<b>'.repeat(5000), 1000)), /nested more than/));

  it("finds a file's project", () => {
    for (const [file, project] of [
      ['Zope.Interface-6.0-cp311-cp311-linux_x86_64.whl.metadata', 'zope-interface'],
      ['python-dateutil-2.8.2.tar.gz', 'python-dateutil'],
      ['py-3to2-1.1.zip', 'py-3to2'],
      ['torch-2.1.0+cpu-cp39-none-any.whl', 'torch'],
      ['robots.txt', undefined],
    ])
      assert.equal(distributionOf(file)?.project, project, file);
  });
});

it("npm's latest falls back to the highest release below it, and other young tags go", async () => {
  const numbers = ['1.9.0', '1.10.0', '2.0.0-rc.1', '3.0.0', '1.2.9', '2.1.0'];
  const versions = Object.fromEntries(
    numbers.map((each) => [each, { url: `https://r.test/${each}`, bytes: each, at: 1 }]),
  );
  const view = { ...VIEW, hidden: new Set(['https://r.test/2.1.0']) };
  const { text } = await rewritten(packumentFormat, packument('a', versions, { next: '2.1.0', old: '1.2.9' }), view);
  assert.deepEqual(JSON.parse(text)['dist-tags'], { latest: '1.10.0', old: '1.2.9' });
  assert.doesNotMatch(text, /2\.1\.0/);
});

it("apt's lists name files from the repository's root, flat or not", async () => {
  for (const [list, fileName, expected] of [
    ['/deb/dists/a/main/binary-all/Packages.gz', 'pool/a_1%3a2.deb', '/deb/pool/a_1%253a2.deb'],
    ['/flat/Packages.gz', './a.deb', '/flat/a.deb'],
    ['/root/sub/Packages.gz', 'sub/a.deb', '/root/sub/a.deb'],
  ]) {
    const text = `Package: a\r\nFilename: ${fileName}\r\nDescription: x\r\n Filename: no\r\nSHA256: ${SHA}`;
    const { files } = await packagesFormat.read(sourceOf(gzipSync(text), 9, `https://r.test/base${list}`));
    assert.deepEqual(files, [{ url: `https://r.test/base${expected}`, digest: { algorithm: 'sha256', hex: SHA } }]);
  }
});

it("apt's long xz list is read whole, and a cut one is malformed", async () => {
  const list = Array.from(
    { length: 5000 },
    (_, index) => `Package: p\nFilename: ${index}.deb\nSHA256: ${hashOf('sha256', String(index))}\n`,
  );
  const packed = execFileSync(await debianTool('xz', 'xz-utils'), ['-0'], { input: list.join('\n') });
  const read = (bytes) => packagesFormat.read(sourceOf(bytes, 4096, 'https://r.test/base/Packages.xz'));
  assert.deepEqual(
    (await read(packed)).files.map(({ digest }) => digest.hex),
    list.map((text) => text.slice(-65, -1)),
  );
  await assert.rejects(read(packed.subarray(0, -100)), { code: 'malformed-index' });
});

it('reads Accept-Encoding', () => {
  const values = ['gzip', 'br, GZIP;q=0.5', 'gzip;q=0', 'gzip ; q=0.0', 'identity', undefined];
  assert.deepEqual(
    values.map((value) => acceptsGzip({ 'accept-encoding': value })),
    [true, true, false, false, false, false],
  );
});
