// Each policy in docs/authorization.md, read from the page and run through real Envoy.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { packagedFile } from '../../src/base/package.ts';
import { clone, git, tryGit } from '../support/git.ts';
import { request } from '../support/http.ts';
import { eventually } from '../support/scratch.ts';
import { selfSigned, sendJson, serve, tokenIssuer } from './support.ts';
import { APP_REFS, FROM_FILES, REFS, REMOTE, useOrigin, viaProxy } from './through-envoy.ts';

const shared = useOrigin(['acme/app.git', 'acme/payments.git', 'other/app.git']);
const PUSH_REFS = '/test/acme/app.git/info/refs?service=git-receive-pack';
const page = readFileSync(packagedFile('docs/authorization.md'), 'utf8');

function codeUnder(heading: string, language: string): string {
  const [, section] = page.split(`# ${heading}\n`);
  return new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, 's').exec(section)[1];
}

/** The policy is as printed. Its data is too, but for the test's own origin and `changes`. */
function recipe(heading: string, changes = {}) {
  const data = JSON.parse(codeUnder(heading, 'json').replaceAll('github.com', 'git.test'));
  return { 'policy.rego': codeUnder(heading, 'rego'), 'data.json': JSON.stringify({ ...data, ...changes }) };
}

test('the first example', async (t) => {
  const { status, url } = await shared.start(t, `admin-token = "sesame"\n${codeUnder('Authorization', 'hcl')}`);
  await clone(`${url}/test/acme/app.git`);
  assert.equal(await status(PUSH_REFS), 403);
  const post = (token: string) => ({ ...REMOTE, method: 'POST', headers: { authorization: `Bearer ${token}` } });
  assert.equal(await status('/admin/none', post('wrong')), 401);
  assert.equal(await status('/admin/none', post('sesame')), 404);
  assert.equal(await status('/test/acme/app.git/git-receive-pack', post('sesame')), 403);
});

test('by CIDR, with its Rego tests', async (t) => {
  const files = { ...recipe('By CIDR'), 'tests.rego': codeUnder('Tests', 'rego') };
  const { status, logs } = await shared.start(t, FROM_FILES.replace('}', 'test-file = "tests.rego"\n}'), { files });
  await eventually(() => logs().some(({ passed }) => passed === 2));
  for (const address of ['10.1.2.3', 'fd00::1']) assert.equal(await status(APP_REFS, viaProxy(address)), 200);
  for (const address of ['10.66.0.1', '11.1.2.3', 'fe00::1'])
    assert.equal(await status(APP_REFS, viaProxy(address)), 403);
  assert.equal(await status(PUSH_REFS, viaProxy('10.1.2.3')), 403);
  assert.equal(await status(APP_REFS, { ...REMOTE, headers: { 'x-forwarded-for': '10.1.2.3' } }), 403);
});

test('by service account', async (t) => {
  const accounts = ['ci/sa/runner', 'ops/sa/cache-admin', 'web/sa/runner'].map(
    (name) => `spiffe://cluster.local/ns/${name}`,
  );
  const [runner, operator, stranger] = await Promise.all(accounts.map((id) => selfSigned(`URI:${id}`)));
  const editEnvoy = ({ static_resources: { listeners } }) => {
    listeners[1].filter_chains[0].transport_socket.typed_config.common_tls_context.validation_context = {
      trusted_ca: { inline_string: runner.cert + operator.cert + stranger.cert },
    };
  };
  const stack = await shared.start(t, FROM_FILES, { files: recipe('By service account'), tls: true, editEnvoy });
  const ca = readFileSync(stack.caFile);
  const headers = { 'x-forwarded-client-cert': `URI=${accounts[1]}` };
  const statuses = ({ key, cert }) =>
    Promise.all(
      [APP_REFS, PUSH_REFS].map(async (path) => (await request(stack.tlsUrl, path, { ca, key, cert, headers })).status),
    );
  assert.deepEqual(await statuses(runner), [200, 403]);
  assert.deepEqual(await statuses(operator), [200, 200]);
  assert.deepEqual(await statuses(stranger), [403, 403]);
  assert.deepEqual(await statuses({}), [403, 403]);
});

test("by a CI job's OIDC token", async (t) => {
  const signers = ['RS256', 'ES256', 'EdDSA'].map((alg) => tokenIssuer(alg));
  const issuer = await serve(t, ({ url }, response) =>
    sendJson(response, url === '/keys' ? { keys: signers.map(({ jwk }) => jwk) } : { jwks_uri: `${issuer.url}/keys` }),
  );
  const heading = "By a CI job's OIDC token";
  const recorded = shared.origin.block('fill = "record"', { name: 'recorded.test', alias: 'recorded' });
  const claims = { iss: issuer.url, aud: 'cachew', repository: 'Acme/App', exp: Date.now() / 1000 + 3600 };
  const [, header] = /GIT_CONFIG_VALUE_0="(.*)"/.exec(codeUnder(heading, 'sh'));
  const as = (token: string) => ({ config: { 'http.extraHeader': header.replace('$OIDC_TOKEN', token) } });
  const start = (origin: string) =>
    shared.start(t, recorded + FROM_FILES, { files: recipe(heading, { issuer: issuer.url, origin }) });

  const { url, status } = await start('git.test');
  const app = `${url}/test/acme/app.git`;
  await Promise.all(signers.map(({ token }) => clone(app, [], as(token(claims)))));
  assert.deepEqual(
    issuer.requests.map((noted) => noted.url),
    ['/.well-known/openid-configuration', '/keys'],
  );

  const [{ token }] = signers;
  for (const bad of [
    token({ ...claims, repository: 'acme/payments' }),
    token({ ...claims, exp: Date.now() / 1000 - 1 }),
    token({ ...claims, aud: 'another' }),
    token({ ...claims, iss: 'https://issuer.test' }),
    tokenIssuer('RS256').token(claims),
    'junk',
  ]) {
    assert.match((await tryGit(['ls-remote', app], as(bad))).stderr, /the policy does not allow/);
  }
  assert.equal(await status(APP_REFS), 403);

  // With fill = "record" it is Envoy that asks the origin.
  const recording = await start('recorded.test');
  await clone(`${recording.url}/recorded/acme/app.git`, [], as(token(claims)));
  await eventually(() => recording.logs().some(({ via }) => via === 'record'));
  assert.deepEqual(
    shared.origin.requests.filter(({ headers }) => headers['proxy-authorization']),
    [],
  );
});

test('by repository, under every spelling of its URL', async (t) => {
  const { status, url } = await shared.start(t, FROM_FILES, { files: recipe('By repository') });
  assert.match(await git(['ls-remote', `${url}/test/acme/app.git`]), /refs\/heads\/main/);
  assert.equal(await status(`/test/other/app.git/${REFS}`), 403);
  assert.equal(await status(`/test/acme/payments.git/${REFS}`, viaProxy('10.20.0.1')), 200);

  const prefixes = ['/test', '/git/git.test', '/git/GIT.test.', '/git/git.test:443', '/%74est', 'in place'];
  const names = [
    'acme/payments',
    'ACME/Payments.GIT',
    'acme/%70ayments%2egit',
    'acme/payments.git/',
    'acme%2Fpayments',
    'acme//payments',
    '/acme/./payments',
    'acme/%2e/payments.git/.',
    'acme/payments;a',
    'acme/payments/.git',
    'acme/payments.git.git',
    'acme/app/../payments',
    'acme/app.git/%2e%2e/payments',
  ];
  const leaks = [];
  for (const prefix of prefixes) {
    for (const name of names) {
      for (const endpoint of [REFS, 'HEAD', 'info/lfs/objects/batch', 'archive/main.zip']) {
        const [path, headers] = prefix === 'in place' ? ['', { host: 'GIT.test' }] : [prefix, {}];
        const { result, requests } = await shared.origin.count(() =>
          status(`${path}/${name}/${endpoint}`, { headers }),
        );
        if (requests.length > 0 || result < 400) leaks.push(`${result} ${prefix}/${name}/${endpoint}`);
      }
    }
  }
  assert.deepEqual(leaks, []);
});
