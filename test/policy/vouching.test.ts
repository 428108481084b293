// `vouch` lets jobs with a token each ride out an outage.
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, afterEach, before, describe, it } from 'node:test';
import { packagedFile } from '../../src/base/package.ts';
import { pktLine } from '../../src/git/pkt-line.ts';
import { ADVERTISEMENT_TYPE } from '../../src/git/smart-http.ts';
import { fetchCommit, loginAs } from '../mirror/support.ts';
import { assertSameRepository, clone, fetchPost, uploadPackPost, v2Body } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { openPolicy, rego, runOpa } from './support.ts';
import { REFS, REMOTE } from './through-envoy.ts';

const FROM_FILE = 'opa { policy-file = "./policy.rego" }';
const LENIENT = 'stale-if-error = "1h"\n';
const SECRET = 'the secret of the first start';
const guide = readFileSync(packagedFile('docs/authorization.md'), 'utf8');
const RULE = /```rego\n(vouch .*?)```/s.exec(guide)[1];
const down = (_, response) => response.writeHead(503).end();

describe("with the guide's rule", () => {
  let origin;
  let stack;
  let serial = 0;
  const tips = {};
  const url = (name, token) => `${stack.url}/test/${name}`.replace('//', token ? `//ci:${token}@` : '//');
  const newToken = () => `job-${serial++}`;

  /** The statuses of a listing and of a pack that are both held. */
  async function statuses(name, token, options = {}) {
    const headers = token ? { authorization: basic('ci', token) } : {};
    const listing = uploadPackPost(v2Body('ls-refs', []), headers);
    const answers = [];
    for (const post of [listing, fetchPost([`want ${tips[name]}`], headers)])
      answers.push((await stack.request(`/test/${name}/git-upload-pack`, { ...post, ...options })).status);
    return answers;
  }

  before(async () => {
    origin = await startGitOrigin();
    const rule = RULE.replace('10.20.0.0/16', '127.0.0.1/32').replace('github.com', 'git.test');
    stack = await startStack({
      config: `${origin.block()}${LENIENT}${FROM_FILE}\nticket-secret = "${SECRET}"`,
      files: { 'policy.rego': rego(`allow := true\n${rule}`) },
    });
    const jobs = new Set(Array.from({ length: 100 }, (_, index) => basic('ci', `job-${index}`)));
    for (const name of ['acme/app.git', 'acme/lib.git', 'other/app.git']) {
      const repository = await origin.create(name, { commits: 2 });
      await repository.tag('old', 'HEAD~1');
      tips[name] = await repository.head();
      origin.readers.set(name, jobs);
      assert.deepEqual(await statuses(name, newToken()), [200, 200]);
    }
  });
  afterEach(() => Object.assign(origin, { intercept: undefined }));
  after(() => Promise.all([stack.close(), origin.close()]));

  it('jobs with new tokens clone and fetch through a 503, and through a 429 with no wait', async () => {
    const work = () =>
      Promise.all([
        clone(url('acme/app.git', newToken())),
        clone(url('acme/app.git', newToken()), ['--depth=1']),
        fetchCommit(url('acme/app.git'), tips['acme/app.git'], loginAs(basic('ci', newToken()))),
      ]);
    const expected = await work();
    await eventually(async () => (await origin.count(work)).packs === 0);
    for (const outage of [down, (_, response) => response.writeHead(429, { 'retry-after': '60' }).end()]) {
      origin.intercept = outage;
      const { result, requests } = await origin.count(work);
      assert.ok(requests.length > 0 && requests.every(({ status }) => status >= 429));
      for (const [index, cwd] of result.entries()) await assertSameRepository(cwd, expected[index]);
    }
  });

  it('a caller or a repository that it does not name gets nothing, nor does a caller with no login', async () => {
    origin.intercept = down;
    assert.deepEqual(await statuses('acme/lib.git', newToken()), [200, 200]);
    assert.deepEqual(await statuses('acme/lib.git', newToken(), REMOTE), [503, 503]);
    assert.deepEqual(await statuses('other/app.git', newToken()), [503, 503]);
    assert.deepEqual(await statuses('acme/lib.git', undefined), [503, 503]);
  });

  it('a login that the origin has refused in any way gets nothing, also after a restart', async () => {
    const refusals = {
      'not-found': undefined,
      expired: (_, response) => response.writeHead(401).end(),
      redirected: (_, response) => response.writeHead(302, { location: '/login' }).end(),
      'login-page': (_, response) => response.writeHead(200, { 'content-type': 'text/html' }).end('<form>'),
      'err-line': (_, response) =>
        response.writeHead(200, { 'content-type': ADVERTISEMENT_TYPE }).end(pktLine('ERR access denied\n')),
    };
    for (const [token, refusal] of Object.entries(refusals)) {
      origin.intercept = refusal;
      // From where the rule does not reach, and for the 401 at another repository.
      const name = token === 'expired' ? 'other/app.git' : 'acme/lib.git';
      await stack.request(`/test/${name}/${REFS}`, { ...REMOTE, headers: { authorization: basic('ci', token) } });
    }
    origin.intercept = down;
    for (const restarted of [false, true]) {
      if (restarted) await stack.service.stop('SIGTERM').then(stack.service.start);
      await eventually(async () => (await statuses('acme/lib.git', newToken())).join() === '200,200');
      for (const token of Object.keys(refusals))
        assert.deepEqual(await statuses('acme/lib.git', token), [503, 503], `${token}, ${restarted}`);
    }
  });

  it('opens nothing while the origin answers', async () => {
    assert.deepEqual(await statuses('acme/app.git', 'made-up'), [404, 404]);
  });

  it('a new ticket-secret, which loses the refusals, also ends what they guard', async () => {
    const { configFile, stop, start } = stack.service;
    writeFileSync(configFile, readFileSync(configFile, 'utf8').replace(SECRET, 'the secret of the next start'));
    await stop('SIGTERM').then(start);
    await eventually(async () => (await stack.request(`/test/acme/lib.git/${REFS}`)).status === 401);
    origin.intercept = down;
    assert.deepEqual(await statuses('acme/lib.git', 'not-found'), [503, 503]);
  });
});

it('vouch needs stale-if-error and a git read, and its failure denies nothing', async (t) => {
  const files = {
    'policy.rego': rego(`allow := true
      vouch if net.cidr_contains("192.0.2.0/24", input.remote_addr)
      vouch := "yes" if input.remote_ip == "10.0.0.2"`),
  };
  const { decide, logged } = await openPolicy(t, LENIENT + FROM_FILE, files);
  assert.equal((await decide()).allowedInOutage, true);
  for (const changes of [
    { sourceAddress: '10.0.0.1:5' },
    { sourceAddress: '10.0.0.2:5' },
    { action: 'write' },
    { protocol: 'oci' },
  ]) {
    const { allowed, allowedInOutage } = await decide(changes);
    assert.deepEqual([allowed, allowedInOutage], [true, undefined]);
  }
  assert.match(logged.at(-1).error, /vouch is neither true nor false/);

  const strict = await openPolicy(t, FROM_FILE, files);
  assert.equal((await strict.decide()).allowedInOutage, undefined);
  assert.match(strict.logged.at(-1).msg, /until stale-if-error is set/);
});

it('nobody is vouched for without the rule, and a bundle may have it', async (t) => {
  const mentioned = await openPolicy(t, LENIENT + FROM_FILE, { 'policy.rego': rego('# no vouch here\nallow := true') });
  for (const { decide } of [mentioned, await openPolicy(t, LENIENT)])
    assert.deepEqual(await decide(), { allowed: true, clientIp: '192.0.2.7' });
  const flags = ['allow', 'vouch'].flatMap((rule) => ['-e', `cachew/authz/${rule}`]);
  const { cwd } = await runOpa(['build', '-t', 'wasm', ...flags, 'p.rego'], {
    'p.rego': rego('allow := true\nvouch := true'),
  });
  const bundled = await openPolicy(t, `${LENIENT}opa { bundle = "b" }`, {
    b: readFileSync(join(cwd, 'bundle.tar.gz')),
  });
  assert.equal((await bundled.decide()).allowedInOutage, true);
});
