import assert from 'node:assert/strict';
import { it } from 'node:test';
import fc from 'fast-check';
import { bodyStream, collectBody } from '../../src/base/http.ts';
import { pktLine } from '../../src/git/pkt-line.ts';
import { isRateLimit, statedWaitMs } from '../../src/origin/rate-limits.ts';
import { withLimitAs429 } from '../../src/protocols/git/limit-line.ts';

it("a limit is told from a refusal, and its wait is read by the origin's clock", () => {
  const date = 'Wed, 01 Jan 2020 00:00:00 GMT';
  const reset = String(Date.parse(date) / 1000 + 40);
  for (const [status, headers, waitMs] of [
    [429, {}, 0],
    [429, { 'retry-after': '7' }, 7000],
    [429, { 'retry-after': 'Wed, 01 Jan 2020 00:00:30 GMT' }, 30_000],
    [429, { 'retry-after': 'soon' }, 0],
    [429, { 'x-ratelimit-reset': reset, 'x-ratelimit-remaining': '12' }, 0],
    [403, { 'x-ratelimit-reset': reset, 'x-ratelimit-remaining': '0' }, 40_000],
    [403, { 'x-ratelimit-reset': '9' }, 9000],
    [403, { 'x-ratelimit-reset': reset, 'x-ratelimit-remaining': '12', 'retry-after': '3' }, 3000],
    [403, { 'x-ratelimit-reset': reset, 'x-ratelimit-remaining': '12' }, undefined],
    [403, {}, undefined],
    [503, { 'retry-after': '7' }, undefined],
  ]) {
    const head = { status, headers: { date, ...headers } };
    assert.equal(isRateLimit(head) ? statedWaitMs(head) : undefined, waitMs, JSON.stringify(head));
  }
});

it("git's limit line is found however it is cut, and any other body comes back whole", async () => {
  const line = pktLine('ERR GitHub is temporarily limiting some unauthenticated downloads.\n');
  const service = `${pktLine('# service=git-upload-pack\n')}0000`;
  const limits = [line, service + line];
  const others = fc.tuple(fc.constantFrom('', service, '0010ERR '), fc.string({ maxLength: 900, size: 'max' }));
  const texts = fc.oneof(
    fc.constantFrom(...limits),
    others.map((parts) => parts.join('')),
  );
  const property = fc.asyncProperty(texts, fc.integer({ min: 1, max: 40 }), async (text, step) => {
    async function* chunks() {
      for (let at = 0; at < text.length; at += step) yield Buffer.from(text.slice(at, at + step));
    }
    const { status, body } = await withLimitAs429({ status: 200, headers: {}, body: bodyStream(chunks(), () => {}) });
    assert.equal(status, limits.includes(text) ? 429 : 200);
    if (status === 200) assert.equal(String(await collectBody(body, 1000)), text);
  });
  await fc.assert(property, { seed: 1, numRuns: 200 });
});
