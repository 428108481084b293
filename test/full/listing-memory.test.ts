/** Each case would take several times the heap that the service is given here, if listings were kept as they come. */
import assert from 'node:assert/strict';
import { buffer } from 'node:stream/consumers';
import { after, before, it } from 'node:test';
import { deferred } from '../../src/base/async.ts';
import { FLUSH, pktLines } from '../../src/git/pkt-line.ts';
import { addManyRefs } from '../mirror/support.ts';
import { uploadPackPost, v2Body } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { startStack } from '../support/stack.ts';

let origin;
let stack;

before(async () => {
  origin = await startGitOrigin();
  const env = { NODE_OPTIONS: '--max-old-space-size=200' };
  stack = await startStack({ config: `${origin.block()}strategy git {}`, env });
});

after(async () => {
  await stack.close();
  origin.close();
});

async function list(name, job, lines = []) {
  const post = uploadPackPost(v2Body('ls-refs', lines), { authorization: basic('job', `token-${job}`) });
  const { status, text } = await stack.request(`/test/${name}/git-upload-pack`, post);
  assert.deepEqual([status, text.endsWith(FLUSH)], [200, true]);
  return text.length;
}

it('48 jobs with a token each list 45,000 refs at once', async (t) => {
  const JOBS = 48;
  const repository = await origin.create('many.git');
  await addManyRefs(repository.path, 45_000, [await repository.head()]);
  const allUnderWay = deferred();
  let waiting = 0;
  t.after(() => Object.assign(origin, { transform: undefined }));
  origin.transform = async function* (chunks) {
    const body = await buffer(chunks);
    yield body.subarray(0, -FLUSH.length);
    if (++waiting === JOBS) allUnderWay.resolve();
    await allUnderWay.promise;
    yield Buffer.from(FLUSH);
  };
  const sizes = await Promise.all(Array.from({ length: JOBS }, (_, job) => list('many.git', job)));
  assert.ok(sizes.every((size) => size > 45_000 * 60));
});

it('callers ask for long prefixes', async () => {
  await origin.create('few.git');
  for (let job = 0; job < 150; job++) {
    const prefix = (_, index) => `ref-prefix refs/${job}/${index}/${'x'.repeat(50_000)}`;
    await list('few.git', job, Array.from({ length: 20 }, prefix));
  }
});

it('an origin lists long names', async (t) => {
  t.after(() => Object.assign(origin, { intercept: undefined }));
  origin.intercept = (_request, response) => {
    const line = (_, index) => `${'a'.repeat(40)} refs/heads/${index}/${'x'.repeat(60_000)}`;
    response.writeHead(200, { 'content-type': 'application/x-git-upload-pack-result' });
    response.end(pktLines(Array.from({ length: 500 }, line)) + FLUSH);
    return true;
  };
  for (let job = 0; job < 10; job++)
    assert.ok((await list('long.git', job, [`ref-prefix refs/${job}`])) > 500 * 60_000);
});
