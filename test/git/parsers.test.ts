import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { describe, it } from 'node:test';
import fc from 'fast-check';
import { PktLineDecoder, pktLine } from '../../src/git/pkt-line.ts';
import { UploadPackParser } from '../../src/git/upload-pack-request.ts';
import { PackVerifier } from '../../src/protocols/git/upload-pack/pack-verifier.ts';
import { v2Body } from '../support/git.ts';

const check = (...args) => fc.assert(fc.property(...args), { seed: 20_260_101, numRuns: 300 });
const bytes = (constraints = {}) => fc.uint8Array(constraints).map(Buffer.from);
const cuts = fc.array(fc.integer({ min: 1, max: 60 }), { minLength: 1 });
const [A, B, C] = ['a', 'b', 'c'].map((digit) => digit.repeat(40));

/** Cuts anywhere, and overwrites each piece after use, as a lent chunk may be. */
function* pieces(whole, sizes) {
  for (let start = 0, index = 0; start < whole.length; index++) {
    const piece = Buffer.from(whole.subarray(start, start + sizes[index % sizes.length]));
    yield piece;
    start += piece.length;
    piece.fill(0xff);
  }
}

const framed = (payload) => Buffer.concat([Buffer.from((payload.length + 4).toString(16).padStart(4, '0')), payload]);

function parse(body, version = 2, sizes = [1_000_000]) {
  const parser = new UploadPackParser(version);
  for (const piece of pieces(Buffer.from(body), sizes)) parser.push(piece);
  const request = parser.end();
  return request.kind === 'bypass' ? request.reason : JSON.stringify([request.kind, ...request.key]);
}

const v2 = (lines, capabilities = []) => parse(v2Body('fetch', lines, capabilities));
const v0 = (...lines) => parse(lines.map((line) => (line === '0000' ? line : pktLine(`${line}\n`))).join(''), 0);

it('pkt-lines come out the same however the bytes are cut', () =>
  check(
    fc.array(fc.oneof(bytes({ maxLength: 200 }), fc.constantFrom('0000', '0001', '0002'))),
    cuts,
    (packets, sizes) => {
      const sent = packets.map((packet) => (typeof packet === 'string' ? Buffer.from(packet) : framed(packet)));
      const decoder = new PktLineDecoder();
      const received = [];
      for (const piece of pieces(Buffer.concat(sent), sizes))
        for (const { raw } of decoder.decode(piece)) received.push(Buffer.from(raw));
      assert.deepEqual(received, sent);
    },
  ));

describe('the key of a request', () => {
  it('ignores what cannot change the pack', () => {
    const key = v2([`want ${A}`, `want ${B}`, 'done']);
    assert.equal(
      v2(
        [`want ${B}`, `want ${A}`, `want ${A}`, 'no-progress', 'thin-pack', 'done'],
        ['agent=git/9', 'session-id=1', 'object-format=sha1'],
      ),
      key,
    );
    assert.equal(
      v2([`want ${A}`, `have ${B}`, `have ${C}`, 'done']),
      v2([`want ${A}`, `have ${C}`, `have ${B}`, 'done']),
    );
    assert.equal(
      v0(`want ${A} ofs-delta side-band-64k agent=x `, '0000', 'done'),
      v0(`want ${A} side-band-64k no-progress ofs-delta`, '0000', 'done'),
    );
  });

  it('tells apart everything that can', () => {
    const extras = [
      'ofs-delta',
      'include-tag',
      'sideband-all',
      'done',
      'deepen 1',
      'deepen 2',
      'deepen-since 1',
      'deepen-relative',
      'filter blob:none',
      'filter tree:0',
      `want ${B}`,
      `have ${B}`,
      `shallow ${B}`,
    ];
    const keys = [
      v2([`want ${A}`]),
      ...extras.map((line) => v2([`want ${A}`, line])),
      v2([`want ${A}`, `have ${B}`, 'thin-pack']),
      v2([`want ${A}`, `have ${B}`, `have ${C}`]),
      v2([`want ${A}`, `have ${C}`, `have ${B}`]),
      ...['', 'side-band', 'side-band-64k', 'multi_ack', 'multi_ack_detailed', 'no-done'].map((capability) =>
        v0(`want ${A} ${capability}`, '0000', 'done'),
      ),
      v0(`want ${A}`, '0000', `have ${B}`, '0000'),
      v0(`want ${A}`, '0000', `have ${B}`, `have ${C}`, 'done'),
      v0(`want ${A}`, '0000', `have ${C}`, `have ${B}`, 'done'),
      ...[[], ['peel'], ['ref-prefix '], ['ref-prefix refs/'], ['ref-prefix refs/', 'ref-prefix ']].map((lines) =>
        parse(v2Body('ls-refs', lines)),
      ),
    ];
    assert.ok(keys.every((key) => key.startsWith('[')));
    assert.equal(new Set(keys).size, keys.length);
  });

  it('holds for lists too long to keep', () => {
    const wants = Array.from({ length: 40_000 }, (_, index) => `want ${index.toString(16).padStart(40, '0')}`);
    assert.equal(v2(wants), v2(wants));
    assert.equal(new Set([v2(wants), v2(wants.slice(1)), v2(wants.slice(0, -1))]).size, 3);
  });

  it('is refused, by name, for whatever is not understood', () => {
    const reasons = {
      'deepen-not': v2([`want ${A}`, 'deepen-not main']),
      'want-ref': v2(['want-ref refs/heads/main']),
      'packfile-uris': v2([`want ${A}`, 'packfile-uris https']),
      'wait-for-done': v2([`have ${A}`, 'wait-for-done']),
      'server-option': v2([`want ${A}`], ['server-option=x']),
      'sparse-filter': v2([`want ${A}`, 'filter combine:blob:none+%73parse:oid=main']),
      'bundle-uri': parse(v2Body('bundle-uri', [])),
      'trailing-bytes': v0(`want ${A}`, '0000', 'done', 'done'),
      'shallow-list': v0(`want ${A}`, 'deepen 1', '0000'),
      probe: parse('0000', 0),
    };
    assert.deepEqual(Object.values(reasons), Object.keys(reasons));
    for (const line of ['deepen 0x2', 'deepen 02', 'deepen 0', 'deepen 2147483648', 'new-thing', 'done now'])
      assert.equal(v2([`want ${A}`, line]), 'unknown-argument');
    assert.equal(v2([`want ${A}`, 'deepen 1', 'deepen 2']), 'unknown-argument');
    for (const line of [`want ${A} junk`, `want ${A.toUpperCase()}`, `want ${'a'.repeat(64)}`])
      assert.equal(v2([line]), 'malformed-request');
    assert.equal(v0(`want ${A}`, `want ${B} include-tag`, '0000', 'done'), 'malformed-request');
  });

  it('does not depend on how damaged bytes are cut, and never throws', () => {
    const body = v2Body('fetch', [`want ${A}`, `have ${B}`, 'deepen 3', 'filter blob:none', 'done']);
    check(
      fc.nat(body.length),
      bytes({ maxLength: 3 }),
      fc.nat(3),
      cuts,
      fc.constantFrom(0, 2),
      (at, inserted, removed, sizes, version) => {
        const damaged = Buffer.concat([body.subarray(0, at), inserted, body.subarray(at + removed)]);
        assert.equal(parse(damaged, version, sizes), parse(damaged, version));
      },
    );
  });
});

describe('the pack verifier', () => {
  const shapes = fc.constantFrom(
    { version: 2, sideband: 'pack', preamble: pktLine('packfile\n') },
    { version: 2, sideband: 'all', preamble: pktLine('\x01packfile\n') },
    { version: 0, sideband: 'pack', preamble: `${pktLine(`shallow ${A}`)}0000${pktLine('NAK\n')}` },
    { version: 0, sideband: 'none', preamble: pktLine('NAK\n') },
  );
  const answers = fc
    .tuple(shapes, fc.constantFrom('sha1', 'sha256'), bytes({ minLength: 8, maxLength: 300 }), cuts)
    .map(([shape, objectFormat, content, sizes]) => {
      const start = Buffer.concat([Buffer.from('PACK'), content]);
      const pack = Buffer.concat([start, createHash(objectFormat).update(start).digest()]);
      const answerWith = (data, between) => {
        const packets =
          shape.sideband === 'none'
            ? [data]
            : [
                ...Array.from(pieces(data, sizes), (piece) =>
                  Buffer.concat([between, framed(Buffer.concat([Buffer.of(1), piece]))]),
                ),
                Buffer.from('0000'),
              ];
        return Buffer.concat([Buffer.from(shape.preamble), ...packets]);
      };
      return { request: { ...shape, objectFormat }, pack, answerWith };
    });
  const NOTHING = Buffer.alloc(0);

  /** Gives what would be stored, if anything. */
  function verify(request, answer, sizes) {
    const verifier = new PackVerifier(request);
    try {
      const kept = Array.from(pieces(answer, sizes), (piece) => Buffer.concat(verifier.push(piece)));
      const { tail, declined } = verifier.end();
      return declined ? undefined : Buffer.concat([...kept, ...tail]);
    } catch {
      return undefined;
    }
  }

  it('keeps a whole answer without its progress, however it is cut', (t) => {
    t.mock.timers.enable({ apis: ['Date'] });
    check(answers, cuts, ({ request, pack, answerWith }, sizes) => {
      assert.deepEqual(
        verify(request, answerWith(pack, Buffer.from(pktLine('\x02Counting\r'))), sizes),
        answerWith(pack, NOTHING),
      );
    });
  });

  it('keeps no answer that is short, long, or has a flipped bit in its pack', () =>
    check(answers, cuts, fc.nat(), ({ request, pack, answerWith }, sizes, position) => {
      const answer = answerWith(pack, NOTHING);
      assert.equal(verify(request, answer.subarray(0, position % answer.length), sizes), undefined);
      assert.equal(verify(request, Buffer.concat([answer, Buffer.from('0')]), sizes), undefined);
      const flipped = Buffer.from(pack);
      flipped[position % pack.length] ^= 1;
      assert.equal(verify(request, answerWith(flipped, NOTHING), sizes), undefined);
    }));
});
