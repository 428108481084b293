// The waits are real, so the cases run side by side, each with an origin of its own.
import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { OUTAGE_PATIENCE_MS } from '../../src/engine/silence.ts';
import { sendFile, startOrigin } from '../downloads/support.ts';
import { pull, startRegistry } from '../support/registry.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

const SLOW_MS = 3500;
const NAMES = ['slow', 'silent', 'patchy'];

describe('an origin that does not answer at once', { concurrency: true }, () => {
  const origins = {};
  let registry;
  let stack;

  before(async () => {
    for (const name of NAMES) origins[name] = await startOrigin();
    registry = await startRegistry();
    const blocks = NAMES.map(
      (name) => `origin "${name}.test" {\nurl = "${origins[name].url}"\nhermit = true\n}\n`,
    ).join('');
    stack = await startStack({ config: `${blocks}${registry.block()}strategy hermit {}\nstrategy oci {}` });
  });

  after(() => Promise.all([stack, registry, ...Object.values(origins)].map((each) => each.close())));

  /** Holds an old copy of each file. */
  async function holding(name, ...paths) {
    const get = (path) => stack.request(`/hermit/${name}.test${path}`);
    for (const path of paths) {
      origins[name].file(path, 'old');
      await get(path);
    }
    const answerAfter = (path, delayMs) =>
      origins[name].on(path, (request, response) => sleep(delayMs).then(() => sendFile(request, response, 'new')));
    return { get, answerAfter, neverAnswer: (path) => origins[name].on(path, () => {}) };
  }

  it('is waited for when it is only slow with a file', async () => {
    const { get, answerAfter } = await holding('slow', '/file');
    answerAfter('/file', SLOW_MS);
    assert.equal((await get('/file')).text, 'new');
  });

  it('is waited for when it is only slow with a tag, also by callers who come meanwhile', async () => {
    const digest = async () =>
      (await pull(stack, '/v2/registry.test/app/manifests/prod')).headers['docker-content-digest'];
    await registry.push('app', 'prod');
    await digest();
    const next = await registry.push('app', 'prod');
    registry.intercept = (request, _response, forward) =>
      request.method === 'HEAD' ? sleep(SLOW_MS).then(forward) : forward();
    assert.deepEqual(await Promise.all([digest(), sleep(SLOW_MS / 2).then(digest)]), [next.digest, next.digest]);
  });

  it('is waited out once when it is silent, and is waited for again once it has answered', async () => {
    const { get, answerAfter, neverAnswer } = await holding('silent', '/first', '/second', '/third');
    neverAnswer('/first');
    const startedAtMs = Date.now();
    assert.match((await get('/first')).cacheStatus, /origin-outage/);
    assert.ok(Date.now() - startedAtMs >= OUTAGE_PATIENCE_MS - 100);
    answerAfter('/second', OUTAGE_PATIENCE_MS / 2);
    assert.equal((await get('/second')).text, 'old');
    assert.equal((await get('/absent')).status, 404);
    answerAfter('/third', 1500);
    assert.equal((await get('/third')).text, 'new');
  });

  it('is not taken for silent over one file, while it answers for others', async () => {
    const { get, answerAfter, neverAnswer } = await holding('patchy', '/stuck', '/other');
    neverAnswer('/stuck');
    const stuck = get('/stuck');
    await eventually(() => origins.patchy.seen('/stuck').length === 2);
    await get('/other');
    assert.equal((await stuck).text, 'old');
    answerAfter('/other', 1500);
    assert.equal((await get('/other')).text, 'new');
  });
});
