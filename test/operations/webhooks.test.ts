import assert from 'node:assert/strict';
import { createHmac, randomBytes } from 'node:crypto';
import { after, before, describe, it } from 'node:test';
import fc from 'fast-check';
import { githubChange, gitlabChange } from '../../src/operations/webhooks/payloads.ts';
import { MAX_WEBHOOK_BYTES } from '../../src/operations/webhooks/webhooks.ts';
import { cleanUpAfter } from '../store/replica.ts';
import { clone, git } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { startRedis } from '../support/redis.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { filesHolding, githubDelivery, REMOTE, scrape, secretFile, statusOf } from './support.ts';

const SECRET = "It's a Secret to Everybody";
const SIGNING_KEY = randomBytes(32);
let origin;
let stack;

before(async () => {
  origin = await startGitOrigin();
  const blocks = [
    origin.block(`webhook-secret = "${SECRET}"`),
    origin.block(`webhook-secret = "whsec_${SIGNING_KEY.toString('base64')}"`, { name: 'lab.test', alias: 'lab' }),
    origin.block('', { name: 'bare.test', alias: 'bare' }),
  ];
  const strategy =
    'strategy git {\n refs-max-age = "1h"\n grant-ttl = "1h"\n mirror = "never"\n repository "*/mirrored" { mirror = "always" }\n}';
  stack = await startStack({ config: blocks.join('') + strategy });
});

after(async () => {
  await stack.close();
  origin.close();
});

const send = (delivery, alias) => stack.request(`/webhooks/${alias}`, { ...delivery, ...REMOTE });
/** On a busy machine the answer may come before the work is done. A second delivery has less to do. */
const deliver = async (delivery, alias = 'test') => {
  const answer = await send(delivery, alias);
  return answer.status === 202 ? deliver(delivery, alias) : answer;
};

const github = (event, payload, headers = {}) => githubDelivery(SECRET, event, payload, headers);
const listedHead = async (path) => (await git(['ls-remote', `${stack.url}/${path}`, 'HEAD'])).split('\t')[0];

function gitlab(event, payload, token = SECRET) {
  return {
    method: 'POST',
    body: JSON.stringify(payload),
    headers: { 'x-gitlab-event': event, 'x-gitlab-token': token },
  };
}

function signedByGitlab(payload, { ageSeconds = 0, key = SIGNING_KEY } = {}) {
  const body = JSON.stringify(payload);
  const timestamp = String(Math.floor(Date.now() / 1000) - ageSeconds);
  const signature = createHmac('sha256', key).update(`one.${timestamp}.${body}`).digest('base64');
  const signed = {
    'webhook-id': 'one',
    'webhook-timestamp': timestamp,
    'webhook-signature': `v1,AAAA v1,${signature}`,
  };
  return { method: 'POST', body, headers: { 'x-gitlab-event': 'Push Hook', ...signed } };
}

const githubPush = (name, more = {}) => ({ ref: 'refs/heads/main', repository: { full_name: name }, ...more });
const gitlabPush = (name, kind = 'push') => ({ object_kind: kind, project: { path_with_namespace: name } });

it('with refs-max-age, a warm clone costs the origin nothing', async () => {
  await origin.create('acme/warm.git');
  await clone(`${stack.url}/test/acme/warm.git`);
  const { requests } = await origin.count(() => clone(`${stack.url}/test/acme/warm.git`));
  assert.deepEqual(requests, []);
});

it('a push warms the mirror, so that the next clone costs the origin no pack', async () => {
  const repository = await origin.create('acme/mirrored.git');
  await clone(`${stack.url}/test/acme/mirrored.git`);
  const mirror = async () => (await statusOf(stack)).mirrors[0];
  await eventually(async () => (await mirror())?.state === 'ready');
  const built = await mirror();
  assert.deepEqual([built.repository, built.packs > 0, built.sizeBytes > 0], ['git.test/acme/mirrored', true, true]);
  assert.equal((await scrape(stack.service)).sum('cachew_mirror_packs'), built.packs);

  const pushed = await repository.commit();
  const warming = await origin.count(async () => {
    await deliver(github('push', githubPush('acme/mirrored')));
    await eventually(async () => (await mirror()).fetchedAtMs > built.fetchedAtMs);
  });
  const { result: cwd, packs } = await origin.count(() => clone(`${stack.url}/test/acme/mirrored.git`));
  assert.deepEqual([warming.packs, packs, await git(['rev-parse', 'HEAD'], { cwd })], [1, 0, pushed]);
});

describe('kept refs end with', () => {
  const form = (payload) => new URLSearchParams({ payload: JSON.stringify(payload) }).toString();
  const deliveries = {
    'a GitHub push': [(name) => github('push', githubPush(name.toUpperCase()))],
    'a GitHub push as a form': [
      (name) => github('push', form(githubPush(name)), { 'content-type': 'application/x-www-form-urlencoded' }),
    ],
    'a GitHub push of 3 MB': [(name) => github('push', githubPush(name, { message: 'é'.repeat(1_500_000) }))],
    'a GitHub pull request': [(name) => github('pull_request', githubPush(name))],
    'a GitLab push': [(name) => gitlab('Push Hook', gitlabPush(name))],
    'a GitLab merge request': [(name) => gitlab('Merge Request Hook', gitlabPush(name, 'merge_request'))],
    'a change to a GitLab project': [
      (name) => gitlab('System Hook', { event_name: 'project_update', path_with_namespace: name }),
    ],
    'a signed GitLab push': [(name) => signedByGitlab(gitlabPush(name)), 'lab'],
  };
  let repository;
  before(async () => {
    repository = await origin.create('acme/app.git');
  });

  for (const [title, [delivery, alias = 'test']] of Object.entries(deliveries)) {
    it(title, async () => {
      const old = await listedHead(`${alias}/acme/app.git`);
      const pushed = await repository.commit();
      assert.equal(await listedHead(`${alias}/acme/app.git`), old);
      const { status, text } = await deliver(delivery('acme/app'), alias);
      assert.equal(status, 200, text);
      assert.equal(await listedHead(`${alias}/acme/app.git`), pushed);
    });
  }
});

describe('the bytes leave the disk when a repository is', () => {
  const repositoryEvent = (action, name, changes = undefined) =>
    github('repository', { action, changes, repository: { full_name: name } });
  const systemHook = (name, more) => gitlab('System Hook', { event_name: name, ...more });
  const deliveries = {
    'deleted on GitHub': repositoryEvent('deleted', 'acme/Gone'),
    'made private on GitHub': repositoryEvent('privatized', 'acme/gone'),
    'renamed on GitHub': repositoryEvent('renamed', 'acme/new', { repository: { name: { from: 'gone' } } }),
    'transferred on GitHub': repositoryEvent('transferred', 'new/gone', {
      owner: { from: { organization: { login: 'acme' } } },
    }),
    'deleted on GitLab': systemHook('project_destroy', { path_with_namespace: 'acme/gone' }),
    'renamed on GitLab': systemHook('project_rename', {
      path_with_namespace: 'a/b/c',
      old_path_with_namespace: 'acme/gone',
    }),
  };
  const { content, needle } = secretFile(2000);
  before(async () => {
    await (await origin.create('acme/gone.git', { commits: 0 })).commit({ content });
  });

  for (const [title, delivery] of Object.entries(deliveries)) {
    it(title, async () => {
      await clone(`${stack.url}/test/acme/gone.git`);
      await eventually(() => filesHolding(stack.service.state, needle).length > 0);
      assert.equal((await deliver(delivery, 'git.test')).status, 200);
      assert.deepEqual(filesHolding(stack.service.state, needle), []);
    });
  }
});

it('answers while a replica that has just died holds up the purge, which then goes on', async (test) => {
  const using = cleanUpAfter(test);
  const redis = await using(startRedis());
  const config = `ticket-secret = "shared"\n${origin.block(`webhook-secret = "${SECRET}"`)}cache disk {}\n${redis.hcl()}`;
  const fleet = await using(startStack({ config }));
  const { content, needle } = secretFile(2000);
  await (await origin.create('acme/former.git', { commits: 0 })).commit({ content });
  await clone(`${fleet.url}/test/acme/former.git`);
  await eventually(() => filesHolding(fleet.service.state, needle).length > 0);
  // All that a killed replica leaves is its last heartbeat.
  await redis.client.hset('cachew:v1:replicas', 'dead', Date.now() + 2000);
  const renamed = { action: 'renamed', changes: { repository: { name: { from: 'former' } } } };
  const { status, text } = await fleet.request('/webhooks/test', github('repository', githubPush('acme/new', renamed)));
  assert.deepEqual([status, JSON.parse(text)], [202, { action: 'purge' }]);
  await eventually(() => filesHolding(fleet.service.state, needle).length === 0);
});

it("takes an edit of a wiki for a push to the wiki's repository", () => {
  const expected = { kind: 'refs', path: 'acme/app.wiki', pushed: true };
  assert.deepEqual(githubChange('gollum', githubPush('acme/app')), expected);
  assert.deepEqual(
    gitlabChange({ object_kind: 'wiki_page', wiki: { path_with_namespace: 'acme/app.wiki' } }),
    expected,
  );
});

it('refuses a bad webhook with its cause, and changes nothing', async () => {
  const repository = await origin.create('acme/kept.git');
  const paths = ['test/acme/kept.git', 'lab/acme/kept.git', 'bare/acme/kept.git'];
  const heads = async () => Promise.all(paths.map(listedHead));
  const old = await heads();
  await repository.commit();
  const push = github('push', githubPush('acme/kept'));
  const { 'x-hub-signature-256': _, ...unsigned } = push.headers;
  const cases = [
    [githubDelivery('other', 'push', githubPush('acme/kept')), 'test', 403, /does not match webhook-secret/],
    [{ ...push, body: `${push.body} ` }, 'test', 403, /does not match/],
    [
      githubDelivery('other', 'push', githubPush('acme/kept', { pad: 'x'.repeat(99_999) })),
      'test',
      403,
      /does not match/,
    ],
    [{ ...push, headers: unsigned }, 'test', 403, /no X-Hub-Signature-256/],
    [push, 'lab', 403, /does not match/],
    [githubDelivery('', 'push', githubPush('acme/kept')), 'bare', 404, /has a webhook-secret/],
    [push, 'nowhere', 404, /has a webhook-secret/],
    [{ ...push, method: 'PUT' }, 'test', 405, /only POST/],
    [{ ...push, headers: {} }, 'test', 400, /X-GitHub-Event or X-Gitlab-Event/],
    [github('push', '{"repository":'), 'test', 400, /not JSON/],
    [github('push', 'null'), 'test', 400, /repository\.full_name/],
    [github('push', githubPush('../lab.test/acme/kept')), 'test', 400, /names no repository/],
    [github('repository', githubPush('acme/kept', { action: 'renamed' })), 'test', 400, /changes\.repository/],
    [
      { ...push, body: '', headers: { ...push.headers, 'content-length': MAX_WEBHOOK_BYTES + 1 } },
      'test',
      413,
      /25\.0 MiB/,
    ],
    [gitlab('Push Hook', gitlabPush('acme/kept'), 'other'), 'test', 403, /X-Gitlab-Token does not match/],
    [signedByGitlab(gitlabPush('acme/kept'), { key: randomBytes(32) }), 'lab', 403, /webhook-signature does not match/],
    [signedByGitlab(gitlabPush('acme/kept'), { ageSeconds: 600 }), 'lab', 403, /within 5 minutes/],
    [github('ping', { zen: 'Hello' }), 'test', 200, /ignored/],
    [github('star', githubPush('acme/kept', { action: 'deleted' })), 'test', 200, /ignored/],
  ];
  for (const [delivery, alias, status, words] of cases) {
    const answer = await deliver(delivery, alias);
    assert.match(answer.text, words);
    assert.equal(answer.status, status, answer.text);
  }
  assert.deepEqual(await heads(), old);
  assert.ok(!stack.service.output.includes(SECRET));
});

it("accepts the signature in GitHub's own example", async () => {
  const signature = 'sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17';
  const { text } = await deliver(github('ping', 'Hello, World!', { 'x-hub-signature-256': signature }));
  assert.match(text, /not JSON/);
});

it('makes a change or a clear refusal of any payload', () => {
  const any = fc.oneof(fc.jsonValue({ maxDepth: 2 }), fc.constantFrom('a/b', 'a', '../b', 'a/b\nfreshness', '/a/b'));
  const payload = fc.record({
    action: fc.constantFrom('deleted', 'renamed', 'transferred', 'edited', 7),
    event_name: fc.constantFrom('push', 'project_destroy', 'project_transfer', null),
    repository: fc.oneof(any, fc.record({ full_name: any })),
    project: fc.oneof(any, fc.record({ path_with_namespace: any })),
    changes: any,
    path_with_namespace: any,
  });
  const property = fc.property(payload, (body) => {
    for (const read of [
      () => githubChange('push', body),
      () => githubChange('repository', body),
      () => gitlabChange(body),
    ]) {
      let change;
      try {
        change = read();
      } catch (error) {
        assert.equal(error.code, 'bad-webhook');
      }
      for (const path of change?.paths ?? (change?.path ? [change.path] : []))
        assert.match(path, /^(?!\.\.\/)[^/\n]+\/[^\n]+$/);
    }
  });
  fc.assert(property, { seed: 10, numRuns: 300 });
});
