/** What git clients get while the origin answers 503. */
import assert from 'node:assert/strict';
import { after, afterEach, before, describe, it } from 'node:test';
import { buildMirror, fetchCommit, loginAs } from '../mirror/support.ts';
import { assertSameRepository, clone, git, tryGit } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { startStack } from '../support/stack.ts';

let origin;
let refusals = 0;

before(async () => {
  origin = await startGitOrigin();
});
afterEach(() => Object.assign(origin, { intercept: undefined }));
after(() => origin.close());

async function inOutage(work) {
  const before = refusals;
  origin.intercept = (_, response) => ++refusals && response.writeHead(503).end();
  const result = await work();
  origin.intercept = undefined;
  assert.ok(refusals > before, 'the origin was never asked');
  return result;
}

/** No grant outlasts its request, so whatever succeeds in an outage does so by what was kept for one. */
const strategy =
  'strategy git {\n grant-ttl = "0s"\n mirror = "never"\n repository "git.test/mirrored*" { mirror = "always" }\n}\n';

describe('by default', () => {
  let stack;
  const url = (name) => `${stack.url}/test/${name}`;
  before(async () => {
    stack = await startStack({ config: origin.block() + strategy });
  });
  after(() => stack.close());

  it('a public commit that is held keeps fetching, also after a restart, and refs do not', async () => {
    const id = await (await origin.create('public.git')).git(['rev-parse', 'HEAD~1']);
    const expected = await fetchCommit(url('public.git'), id);
    await stack.service.stop('SIGTERM');
    await stack.service.start();
    for (const login of [{}, loginAs(basic('job', 'never-seen'))]) {
      await assertSameRepository(await inOutage(() => fetchCommit(url('public.git'), id, login)), expected);
    }
    assert.notEqual((await inOutage(() => tryGit(['ls-remote', url('public.git')]))).code, 0);
  });

  it('a mirror gives any commit that the public refs reached, and no other', async () => {
    const repository = await origin.create('mirrored.git');
    await repository.git([
      'update-ref',
      'refs/changes/1',
      await repository.git(['commit-tree', '-m', 'other', 'HEAD^{tree}']),
    ]);
    await repository.publish();
    await buildMirror(stack, 'mirrored.git');
    const [reached, unlisted] = (await repository.git(['rev-parse', 'HEAD~2', 'refs/changes/1'])).split('\n');
    const cwd = await inOutage(() => fetchCommit(url('mirrored.git'), reached));
    assert.equal(await git(['rev-list', '--all'], { cwd }), reached);
    await inOutage(() => assert.rejects(fetchCommit(url('mirrored.git'), unlisted)));
  });

  it('a private commit does not, nor one that has ceased to be public', async () => {
    const login = basic('ci', 'right');
    const id = await (await origin.create('withdrawn.git')).head();
    await fetchCommit(url('withdrawn.git'), id);
    origin.readers.set('withdrawn.git', new Set([login]));
    await assert.rejects(fetchCommit(url('withdrawn.git'), id));
    await fetchCommit(url('withdrawn.git'), id, loginAs(login));
    for (const options of [{}, loginAs(login)])
      await inOutage(() => assert.rejects(fetchCommit(url('withdrawn.git'), id, options)));
  });
});

describe('with stale-if-error', () => {
  let stack;
  const url = (name, token = undefined) => `${stack.url}/test/${name}`.replace('//', token ? `//ci:${token}@` : '//');
  before(async () => {
    stack = await startStack({ config: `${origin.block()}${strategy}stale-if-error = "1h"` });
  });
  after(() => stack.close());

  it('a login that git sends only after a 401 rides it out, and no other login does', async () => {
    origin.readers.set('private.git', new Set(['known', 'new'].map((token) => basic('ci', token))));
    await origin.create('private.git');
    const expected = await clone(url('private.git', 'known'));
    await assertSameRepository(await inOutage(() => clone(url('private.git', 'known'))), expected);
    for (const token of ['new', undefined]) await inOutage(() => assert.rejects(clone(url('private.git', token))));
  });

  it('a full mirror serves a depth-1 clone that nobody has made before', async () => {
    const repository = await origin.create('mirrored-tags.git');
    await repository.tag('old', 'HEAD~1');
    await repository.tag('new');
    await buildMirror(stack, 'mirrored-tags.git');
    const expected = await clone(`${origin.url}/mirrored-tags.git`, ['--depth=1']);
    await assertSameRepository(await inOutage(() => clone(url('mirrored-tags.git'), ['--depth=1'])), expected);
  });
});
