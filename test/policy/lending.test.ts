// `allow` alone never opens what the operator's login is lent for.
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { packagedFile } from '../../src/base/package.ts';
import { fetchPost } from '../support/git.ts';
import { basic } from '../support/http.ts';
import { cachew } from '../support/process.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { openPolicy, rego, runOpa } from './support.ts';
import { REFS, REMOTE, useOrigin } from './through-envoy.ts';

const shared = useOrigin(['open/app.git']);
const shipped = (path) => readFileSync(packagedFile(path), 'utf8');
const KUBERNETES = shipped('envoy/kubernetes/policy.rego');
const FROM_FILE = 'opa { policy-file = "./policy.rego" }';
const LOGIN = 'credentials {\n password = "operator"\n repositories = ["lent/*"]\n lend = true\n}';
const LENDERS = [
  `origin "git.test" {\n${LOGIN}\n}`,
  `origin "git.test" {\n github-app {\n app-id = 1\n private-key = "x"\n repositories = ["*"]\n lend = true\n}\n}`,
  'strategy host "https://files.test" { lend = true }',
  'strategy artifactory "https://files.test" { lend = true }',
  'strategy github-releases {\n token = "t"\n private-orgs = ["a"]\n lend = true\n}',
];

test('with the shipped Kubernetes policy, every kind of lend = true is a config error', async (t) => {
  const expected = /policy\.rego:5: the config has lend = true, so the policy needs a rule named lend/;
  for (const lender of LENDERS)
    await assert.rejects(openPolicy(t, `${lender}\n${FROM_FILE}`, { 'policy.rego': KUBERNETES }), expected);
  const cwd = scratch();
  writeFileSync(join(cwd, 'policy.rego'), KUBERNETES);
  writeFileSync(join(cwd, 'cachew.hcl'), `${LENDERS[0]}\n${FROM_FILE}`);
  for (const command of ['check', 'serve']) {
    const { code, stderr } = await cachew([command, '--config', 'cachew.hcl'], { cwd });
    assert.deepEqual([code, expected.test(stderr)], [1, true], stderr);
  }
});

test("the guide's rule decides who reads with a lent login, in every protocol, until it is taken out", async (t) => {
  const { origin } = shared;
  const tip = await (await origin.create('lent/app.git', { commits: 1 })).head();
  const operator = basic('x-access-token', 'operator');
  origin.readers.set('lent/app.git', new Set([operator]));
  const rule = /```rego\n(.*?)```/s.exec(shipped('docs/credentials.md'))[1].replace('10.20.0.0/16', '127.0.0.4/32');
  const strategies = `strategy git {}\nstrategy oci {}\nstrategy gomod { proxy = "${origin.url}/lent" }
    strategy github-releases { hosts = ["git.test"] }
    strategy host "https://files.test" {
      target = "${origin.url}/files"
      headers = { "Authorization" = "${operator}" }
      lend = true
    }`;
  const stack = await startStack({
    config: `${origin.block(LOGIN)}${strategies}\n${FROM_FILE}`,
    files: { 'policy.rego': KUBERNETES + rule },
  });
  t.after(stack.close);
  const RUNNER = { localAddress: '127.0.0.4' };
  const fetch = (client) =>
    stack.request('/test/lent/app.git/git-upload-pack', { ...client, ...fetchPost([`want ${tip}`]) });
  await eventually(async () => /; hit/.test((await fetch(RUNNER)).cacheStatus));

  const { requests } = await origin.count(async () => {
    assert.equal((await fetch(REMOTE)).status, 403);
    for (const [path, options] of [
      [`/test/lent/app.git/${REFS}`],
      [`/git/git.test/LENT/app/${REFS}`, { headers: { authorization: 'Basic YTpi', connection: 'authorization' } }],
      [`/lent/app.git/${REFS}`, { headers: { host: 'git.test' } }],
      [`/lent/app.git/${REFS}`, { method: 'POST', headers: { host: 'git.test' } }],
      ['/lent/app.git/git-upload-pack', { method: 'PUT', headers: { host: 'git.test' } }],
      ['/test/lent/app.git/snapshot.tar.zst'],
      ['/test/lent/app.git/info/lfs/objects/batch', { method: 'POST', body: '{}' }],
      ['/v2/git.test/lent/app/manifests/latest'],
      ['/git.test/lent/app/releases/download/v1/tool'],
      ['/gomod/example.test/mod/@v/list'],
      ['/gomod/sumdb/sum.example.test/latest'],
      ['/files.test/tool'],
    ]) {
      const { cacheStatus } = await stack.request(path, { ...REMOTE, ...options });
      assert.equal(cacheStatus, 'cachew; detail=denied', path);
    }
  });
  assert.deepEqual(requests, []);
  assert.equal((await stack.request(`/test/open/app.git/${REFS}`, REMOTE)).status, 200);

  writeFileSync(join(stack.directory, 'policy.rego'), KUBERNETES);
  await eventually(async () => (await fetch(RUNNER)).status === 403);
  await eventually(() => stack.logs().some(({ level, msg }) => level === 'warn' && /rule named lend/.test(msg)));
});

test('lend is needed beside allow, must be a boolean, and sees remote_addr as allow does', async (t) => {
  const rules = `allow if input.method == "GET"
    lend if net.cidr_contains("192.0.2.0/24", input.remote_addr)
    lend := "yes" if input.remote_ip == "10.0.0.2"`;
  const { decide } = await openPolicy(t, `${LENDERS[0]}\n${FROM_FILE}`, { 'policy.rego': rego(rules) });
  const lent = (changes) => decide({ repository: 'git.test/lent/app', ...changes });
  assert.equal((await lent({})).allowed, true);
  assert.equal((await lent({ method: 'POST' })).allowed, false);
  assert.equal((await lent({ sourceAddress: '10.0.0.1:5' })).allowed, false);
  assert.equal(
    (await lent({ sourceAddress: '10.0.0.1:5', action: 'write', query: 'service=git-receive-pack' })).allowed,
    true,
  );
  assert.match((await lent({ sourceAddress: '10.0.0.2:5' })).error, /lend is neither true nor false/);
});

test('a bundle must have lend as an entry point', async (t) => {
  async function open(rules, entry = shipped('policy/entry.rego')) {
    const files = {
      'policy.rego': rego('allow := true\nlend if net.cidr_contains("192.0.2.0/24", input.remote_addr)'),
      'entry.rego': entry,
    };
    const flags = ['entry/allow', ...rules].flatMap((rule) => ['-e', `cachew/${rule}`]);
    const { cwd } = await runOpa(['build', '-t', 'wasm', ...flags, ...Object.keys(files)], files);
    return openPolicy(t, `${LENDERS[0]}\nopa { bundle = "b" }`, { b: readFileSync(join(cwd, 'bundle.tar.gz')) });
  }
  await assert.rejects(open([]), /rule named lend.*-e cachew\/authz\/lend/);
  const wrapsOnlyAllow = shipped('policy/entry.rego').replace(/^lend := [^}]*}/m, '');
  await assert.rejects(open(['authz/lend'], wrapsOnlyAllow), /cannot match input\.remote_addr.*-e cachew\/entry\/lend/);
  const { allows } = await open(['authz/lend']);
  const from = (sourceAddress) => allows({ repository: 'git.test/lent/app', sourceAddress });
  assert.deepEqual([await from('192.0.2.7:5'), await from('10.0.0.1:5')], [true, false]);
});
