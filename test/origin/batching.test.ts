import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { it } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { inLargeChunks, READ_AHEAD_BYTES } from '../../src/origin/batching.ts';

/** A body that has already shown itself to be long. No timer fires unless the test says so. */
async function longBody(t) {
  t.mock.timers.enable({ apis: ['setTimeout'] });
  const stream = new Readable({ read() {} });
  const chunks = inLargeChunks(stream);
  stream.push(Buffer.alloc(READ_AHEAD_BYTES + 1));
  await chunks.next();
  return { stream, chunks };
}

it('passes on the first pieces of a body at once', async (t) => {
  t.mock.timers.enable({ apis: ['setTimeout'] });
  const stream = new Readable({ read() {} });
  stream.push('first');
  assert.equal(String((await inLargeChunks(stream).next()).value), 'first');
});

it('gathers the pieces of a long body, and waits for no timer when a chunk is full or the body ends', async (t) => {
  const { stream, chunks } = await longBody(t);
  const body = randomBytes(2 * READ_AHEAD_BYTES + 5);
  for (let start = 0; start < body.length; start += 8192) stream.push(body.subarray(start, start + 8192));
  stream.push(null);
  await nextTurn();
  assert.equal(stream.readableLength, READ_AHEAD_BYTES + 5, 'it read more than one chunk ahead');
  const given = await Readable.from(chunks).toArray();
  assert.ok(given.length <= 3 && Buffer.concat(given).equals(body));
});

it('passes on what it has gathered when the body pauses', async (t) => {
  const { stream, chunks } = await longBody(t);
  const next = chunks.next();
  for (const text of ['one', 'two']) {
    stream.push(text);
    await nextTurn();
  }
  t.mock.timers.tick(10);
  assert.equal(String((await next).value), 'onetwo');
});

for (const error of [new Error('cut'), undefined]) {
  it(`throws for a body that is destroyed ${error ? 'with' : 'without'} an error, after what came before`, async (t) => {
    const { stream, chunks } = await longBody(t);
    stream.push('last');
    await nextTurn();
    stream.destroy(error);
    assert.equal(String((await chunks.next()).value), 'last');
    await assert.rejects(chunks.next(), error ?? { code: 'ERR_STREAM_PREMATURE_CLOSE' });
  });
}
