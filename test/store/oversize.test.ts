// The disk tier is nearly full throughout, so any room that a body took on its way in would cost an object.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough, Readable } from 'node:stream';
import { after, before, describe, it } from 'node:test';
import { holdPack } from '../fleet/support.ts';
import { fetchPost } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { MB } from './replica.ts';

describe('a body that is not kept evicts nothing', { timeout: 120_000 }, () => {
  const objects = Object.fromEntries(['a', 'b', 'c'].map((name) => [name, randomBytes(6 * MB)]));
  const large = randomBytes(30 * MB);
  const pathOf = (name) => `/api/v1/object/kept/${name}`;
  let origin;
  let stack;

  const spoolBytes = () => {
    const folder = join(stack.service.state, 'cache/spool');
    return readdirSync(folder).reduce((sum, name) => sum + 1 + statSync(join(folder, name)).size, 0);
  };

  before(async () => {
    origin = await startGitOrigin();
    origin.config = { 'core.compression': 0 };
    stack = await startStack({
      config: `${origin.block()}strategy git { mirror = "never" }\ncache disk { limit-mb = 20 }`,
    });
    for (const [name, body] of Object.entries(objects))
      assert.equal((await stack.request(pathOf(name), { method: 'PUT', body })).status, 200);
  });

  after(() => Promise.all([stack.close(), origin.close()]));

  async function assertAllKept() {
    await eventually(() => spoolBytes() === 0);
    for (const [name, body] of Object.entries(objects))
      assert.ok(body.equals((await stack.request(pathOf(name))).body), name);
  }

  it('a pack that is too large, whose readers finish, each at its own pace', async () => {
    const tip = await (await origin.create('large.git')).commit({ large });
    const fetchPack = () => stack.open('/test/large.git/git-upload-pack', fetchPost([`want ${tip}`]));
    const { packs } = await origin.count(async () => {
      const pack = holdPack(origin);
      const [paused, prompt] = await Promise.all([fetchPack(), fetchPack()]);
      pack.release();
      const whole = Buffer.concat(await prompt.toArray());
      assert.ok(whole.length > large.length);
      assert.ok(whole.equals(Buffer.concat(await paused.toArray())));
    });
    assert.equal(packs, 1);
    await assertAllKept();
  });

  it('a chunked upload that is too large, not even the object that it was to replace', async () => {
    const { status } = await stack.request(pathOf('a'), { method: 'PUT', body: Readable.from([large]) });
    assert.equal(status, 413);
    await assertAllKept();
  });

  it('an upload that would fit, and is broken off', async () => {
    const [body, aborter] = [new PassThrough(), new AbortController()];
    const headers = { 'content-length': 19 * MB };
    const sent = stack.request(pathOf('d'), { method: 'PUT', headers, body, signal: aborter.signal });
    body.write(large.subarray(0, 18 * MB));
    await eventually(() => spoolBytes() > 18 * MB);
    aborter.abort();
    await assert.rejects(sent);
    await assertAllKept();
  });
});
