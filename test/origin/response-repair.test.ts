import assert from 'node:assert/strict';
import { it } from 'node:test';
import fc from 'fast-check';
import { MAX_RESPONSE_HEAD_BYTES } from '../../src/base/http.ts';
import { resolveReference } from '../../src/base/location.ts';
import { ResponseRepair } from '../../src/base/response-repair.ts';

const OK = 'HTTP/1.1 200 OK\r\n';
const CHUNKED = `${OK}transfer-encoding:chunked\r\n\r\n`;

function repaired(text, cuts = []) {
  let irregular = false;
  const repair = new ResponseRepair(() => {
    irregular = true;
  });
  const bytes = Buffer.from(text, 'latin1');
  const ends = [...cuts.map((cut) => cut % bytes.length).sort((a, b) => a - b), bytes.length];
  const output = ends.flatMap((end, index) => repair.push(bytes.subarray(ends[index - 1] ?? 0, end)));
  return [Buffer.concat(output).toString('latin1'), irregular];
}

/** What was sent, what the parser gets, and whether Envoy would have refused it. */
const CASES = [
  [`${OK}A: \xfc\r\n\r\n${OK}B : 1\n\n`, `${OK}a: \xfc\r\n\r\n${OK}B : 1\n\n`, false],
  [`HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\n\n${OK}\r\nx`, `HTTP/1.1 103 Hints\r\n\r\n${OK}\r\nx`, false],
  ['HTTP/1.1 200 OK\nA: 1\n  2\n\nx\r\n\r\n', `${OK}a: 1 2\r\n\r\nx\r\n\r\n`, false],
  [`${OK}A : 1\x00\r\nno name\r\n\r\n`, `${OK}a: 1 \r\n\r\n`, true],
  [`${OK}A: 1\rSet-Cookie: b\r\n\r\n`, `${OK}a: 1 Set-Cookie: b\r\n\r\n`, true],
  [`${OK}Content-Length: 1, 1\r\nContent-Length: 1\r\n\r\nx`, `${OK}content-length:1\r\n\r\nx`, true],
  [`${OK}Content-Length: 1\r\nContent-Length: 2\r\n\r\n`, `${OK}content-length:1\r\ncontent-length:2\r\n\r\n`, true],
  [`${OK}ETag: a\r\nETag: a\r\nVia: a\r\nVia: a\r\n\r\n`, `${OK}etag: a\r\nvia: a\r\nvia: a\r\n\r\n`, false],
  ['HTTP/1.1 304 Same\r\nContent-Length: 9\r\n\r\n', 'HTTP/1.1 304 Same\r\n\r\n', false],
  [`${OK}Content-Length: 9\r\nTransfer-Encoding: Chunked\r\n\r\n0\r\n\r\n`, `${CHUNKED}0\r\n\r\n`, false],
  [`${CHUNKED}5 \r\n1  \r\n\r\n1;a\r\n \r\n0 \r\n\r\n`, `${CHUNKED}5\r\n1  \r\n\r\n1;a\r\n \r\n0\r\n\r\n`, false],
  [`${CHUNKED}z \r\n1 \r\n`, `${CHUNKED}z \r\n1 \r\n`, false],
  ['SSH-2.0\r\n', 'SSH-2.0\r\n', false],
];

it('repairs an answer in the same way, wherever it is split, and changes no byte of a body', () => {
  const check = (cuts) => {
    for (const [sent, ...expected] of CASES) assert.deepEqual(repaired(sent, cuts), expected);
  };
  fc.assert(fc.property(fc.array(fc.nat(), { maxLength: 40, size: 'max' }), check), { seed: 1, numRuns: 200 });
});

it('holds back no head or size line past its limit', () => {
  for (const sent of [`${OK}A: ${'a'.repeat(MAX_RESPONSE_HEAD_BYTES)}`, CHUNKED + '1'.repeat(5000)])
    assert.ok(repaired(sent, [100, 2000])[0] === sent);
});

it('reads a Location as bytes, and keeps its query as it was signed', () => {
  for (const [location, href] of [
    ['/p\xc3\xa4ck.zip', 'https://a.test/p%C3%A4ck.zip'],
    ['p\xe4ck \xc3\xa0', 'https://a.test/b/p%E4ck%20%C3%A0'],
    ['//b\xc3\xbccher.test', 'https://xn--bcher-kva.test/'],
    ["?n=UTF-8''$&%2f#a?b", "https://a.test/b/c?n=UTF-8''$&%2f#a?b"],
    ['https://[', undefined],
  ])
    assert.equal(resolveReference(location, 'https://a.test/b/c?d')?.href, href);
});
