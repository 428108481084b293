/** What must hold however the cache is deployed. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { it } from 'node:test';
import { assertSameRepository, clone, fetchPost, GIT_ENV, git, tryGit } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic, request } from '../support/http.ts';
import { cachew } from '../support/process.ts';
import { eventually, scratch } from '../support/scratch.ts';

/** The caller whom the tests' RBAC rules deny. Its requests are those of an allowed one, so they would be hits. */
export const DENIED_ADDRESS = '127.0.0.3';

const REFS = 'info/refs?service=git-upload-pack';

/** One set of repositories, served with TLS as github.com is, and without as a Service in a cluster is. */
export async function startOrigins() {
  const secure = await startGitOrigin({ tls: true });
  const plain = await startGitOrigin({ root: secure.root });
  return { secure, plain, close: () => [secure, plain].map((origin) => origin.close()) };
}

/** A way in to an origin. `host` goes only in the Host header, so no name is ever resolved. */
export function door({ origin, port, caFile = undefined, host = undefined, prefix = '' }) {
  const base = `${caFile ? 'https' : 'http'}://127.0.0.1:${port}`;
  const tls = caFile ? { ca: readFileSync(caFile), servername: 'localhost' } : {};
  const hostHeader = host ? { host } : {};
  const ask = (path, options = {}) =>
    request(base, path, { ...tls, ...options, headers: { ...hostHeader, ...options.headers } });
  return {
    origin,
    port,
    caFile,
    ask,
    agent: () => new (caFile ? https : http).Agent({ keepAlive: true }),
    url: (name) => `${base}${prefix}/${name}`,
    request: (path, options = {}) => ask(`${prefix}/${path}`, options),
    /** Options for git, which then sends these headers. */
    git(headers = {}) {
      const settings = Object.entries({ ...hostHeader, ...headers }).flatMap(([name, value], index) => [
        [`GIT_CONFIG_KEY_${index}`, 'http.extraHeader'],
        [`GIT_CONFIG_VALUE_${index}`, `${name}: ${value}`],
      ]);
      const env = { ...Object.fromEntries(settings), GIT_CONFIG_COUNT: String(settings.length / 2) };
      return { env: caFile ? { ...env, GIT_SSL_CAINFO: caFile } : env };
    },
  };
}

/** A small pack fits in the hook's own answer, and a large one must come from the stream port. */
export async function newRepository({ origin }, size = 'small') {
  const name = `acme/${size}-${randomBytes(4).toString('hex')}.git`;
  const repository = await origin.create(name, { commits: 0 });
  const tip = await repository.commit({ data: randomBytes(size === 'small' ? 100 : 600_000) });
  return { ...repository, name, tip };
}

/** A fetch of the tip, repeated until every replica's answer is a hit. */
export async function warmFetch(way, size) {
  const { name, tip } = await newRepository(way, size);
  const fetch = (headers = {}, options = {}) =>
    way.request(`${name}/git-upload-pack`, { ...fetchPost([`want ${tip}`], headers), ...options });
  for (let index = 0; index < 4; index++)
    await eventually(async () => /^cachew; hit/.test((await fetch()).cacheStatus), 'a hit');
  return fetch;
}

export async function assertCachedClone(way, size) {
  const { name, path } = await newRepository(way, size);
  const cold = await way.origin.count(() => clone(way.url(name), [], way.git()));
  const warm = await way.origin.count(() => clone(way.url(name), [], way.git()));
  assert.deepEqual([cold.packs, warm.packs], [1, 0]);
  await assertSameRepository(warm.result, await clone(path));
}

export async function assertUncachedClone(way, size = 'small') {
  const { name } = await newRepository(way, size);
  const { packs } = await way.origin.count(async () => {
    for (let round = 0; round < 2; round++) await clone(way.url(name), [], way.git());
  });
  const { cacheStatus } = await way.request(`${name}/info/refs?service=git-upload-pack`);
  assert.deepEqual([packs, cacheStatus], [2, undefined]);
}

export function itCachesClones(wayIn) {
  for (const size of ['small', 'large'])
    it(`serves a ${size} pack's second clone without the origin making it`, () => assertCachedClone(wayIn(), size));

  it("ignores a client's own routing headers, and sends none to the origin", async () => {
    const way = wayIn();
    const { name } = await newRepository(way);
    await clone(way.url(name), [], way.git({ 'x-cachew-route': 'stream', 'x-cachew-ticket': 'mine' }));
    const sent = way.origin.requests.flatMap(({ headers }) => Object.keys(headers));
    assert.deepEqual(
      sent.filter((header) => header.startsWith('x-cachew-')),
      [],
    );
  });

  it('keeps a cached private repository from a caller with no login', async () => {
    const way = wayIn();
    const { name, tip } = await newRepository(way);
    const authorization = basic('ci', 'token');
    way.origin.readers.set(name, new Set([authorization]));
    const fetch = (headers) => way.request(`${name}/git-upload-pack`, fetchPost([`want ${tip}`], headers));
    await eventually(async () => /^cachew; hit/.test((await fetch({ authorization })).cacheStatus));
    assert.equal((await fetch({})).status, 401);
  });
}

/** Envoy's own route carries it, which shows that the hook knows where that route leads. */
export function itForwardsPushes(wayIn) {
  it("sends a push by Envoy's own route", async () => {
    const way = wayIn();
    const repository = await newRepository(way);
    const tip = await repository.commit({ more: 'more' }, { publish: false });
    const { requests } = await way.origin.count(() =>
      repository.git(['push', '-q', way.url(repository.name), 'main'], way.git()),
    );
    assert.equal(await git(['rev-parse', 'main'], { cwd: repository.path }), tip);
    // The service drops this header from what it relays, as under a prefix it does the first GET, to rewrite a redirect.
    const posts = requests.filter(({ method }) => method === 'POST');
    assert.deepEqual(new Set(posts.map(({ headers }) => 'x-forwarded-proto' in headers)), new Set([true]));
  });
}

/** If the filter fails open, a request that loses the hook still gets a 200, so this counts the hits. */
export function itSurvivesResets(wayIn) {
  it('answers 5,000 requests with no failure', async () => {
    const way = wayIn();
    const [fetch, agent] = [await warmFetch(way, 'small'), way.agent()];
    const others = [];
    let left = 5000;
    const worker = async () => {
      while (left-- > 0) {
        const { status, cacheStatus } = await fetch({}, { agent });
        if (status !== 200 || !/^cachew; hit/.test(cacheStatus)) others.push(`${status} ${cacheStatus}`);
      }
    };
    await Promise.all(Array.from({ length: 16 }, worker)).finally(() => agent.destroy());
    assert.deepEqual(others, []);
  });
}

export function itObeysRbac(wayIn) {
  for (const size of ['small', 'large']) {
    it(`gives no ${size} hit to a caller whom the mesh's RBAC denies`, async () => {
      const fetch = await warmFetch(wayIn(), size);
      for (const headers of [{}, { 'x-cachew-route': 'stream' }]) {
        const { status, text, cacheStatus } = await fetch(headers, { localAddress: DENIED_ADDRESS });
        assert.deepEqual([status, text, cacheStatus], [403, 'RBAC: access denied', undefined]);
      }
    });
  }
}

export function itGuardsAdmin(wayIn, adminToken) {
  it('opens /admin and objects to the token alone, and takes no push at a prefix URL', async () => {
    const way = wayIn();
    const ask = (headers) => way.ask('/admin/status', { localAddress: '127.0.0.2', headers });
    assert.match((await ask({ 'x-forwarded-for': '127.0.0.1' })).cacheStatus, /denied/);
    assert.equal((await ask({ authorization: `Bearer ${adminToken()}` })).status, 200);
    for (const path of ['/api/v1/namespaces', '/api/v1/object/builds/app'])
      assert.match((await way.ask(path)).cacheStatus, /denied/);
    const push = await way.request('acme/app.git/info/refs?service=git-receive-pack', { localAddress: '127.0.0.2' });
    assert.match(push.text, /pushInsteadOf/);
  });
}

/** The doctor names no `Host` of its own, so the way in must answer to `localhost`. */
export function itPassesDoctor(wayIn, adminToken, moreChecks = []) {
  it('passes `cachew doctor`', async () => {
    const { port, caFile } = wayIn();
    const login = adminToken ? { CACHEW_AUTHORIZATION: `Bearer ${adminToken()}` } : {};
    const env = { ...GIT_ENV, ...login, NODE_EXTRA_CA_CERTS: caFile, GIT_SSL_CAINFO: caFile };
    const args = ['doctor', '--json', '--url', `https://localhost:${port}`];
    const { code, stdout } = await cachew(args, { cwd: scratch(), env });
    const verdicts = JSON.parse(stdout)
      .findings.filter(({ check }) => check !== 'git config')
      .map(({ check, verdict }) => `${verdict} ${check}`);
    const checks = ['TLS', 'filter', 'request bodies', 'stream route', 'stores', 'origin github.com', ...moreChecks];
    assert.deepEqual([code, verdicts.sort()], [0, checks.map((check) => `ok ${check}`).sort()], stdout);
  });
}

/** It ends the service, so it goes last. */
export function itFailsClosed(waysIn, stopService) {
  it('lets nothing reach the origin while the service is down', async () => {
    await stopService();
    for (const way of waysIn()) {
      const { name } = await newRepository(way);
      const { result, requests } = await way.origin.count(() => way.request(`${name}/${REFS}`));
      assert.deepEqual([result.status, requests], [500, []]);
    }
  });
}

/** It ends the service, so it goes last. `waysIn` is given the test, and may start an Envoy for it. */
export function itFailsOpen(waysIn, stopService) {
  it('with a filter that fails open, clones while the service is down, but not by NTLM or Negotiate', async (t) => {
    await stopService();
    for (const way of await waysIn(t)) {
      const { name } = await newRepository(way);
      const { result, packs } = await way.origin.count(() => tryGit(['clone', way.url(name), scratch()], way.git()));
      assert.deepEqual([result.code, packs], [0, 1], result.stderr);
      for (const authorization of ['NTLM TlRMTVNTUAAB', 'negotiate YIIG', ['Basic YTpi', 'Kerberos YIIG']]) {
        const login = await way.origin.count(() => way.request(`${name}/${REFS}`, { headers: { authorization } }));
        assert.deepEqual([login.result.status, login.requests], [403, []]);
        assert.match(login.result.text, /use a token/);
      }
    }
  });
}

/** The mesh's rule is on the origin's own host, so no URL on the cache's host may lead there. */
export function itKeepsToRoutes(wayIn, inPlace) {
  it("does not serve an origin that has routes of its own on the cache's host", async () => {
    const { name } = await newRepository(inPlace());
    const { requests } = await inPlace().origin.count(async () => {
      for (const path of [`/git/git.example.com/${name}/${REFS}`, `/v2/git.example.com/app/manifests/latest`]) {
        const { status, cacheStatus } = await wayIn().ask(path);
        assert.deepEqual([status, cacheStatus], [403, 'cachew; detail=off-route']);
      }
    });
    assert.deepEqual(requests, []);
    const hosts = JSON.parse((await wayIn().ask('/api/v1/origins')).text).map(({ host }) => host);
    assert.deepEqual(hosts, ['github.com']);
  });
}
