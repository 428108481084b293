/**
 * One origin for git, LFS, images, Go modules and files, and a second host for it to redirect to. Real `git
 * http-backend` and Docker's registry are behind it. Each scene has its own paths, `…/c12/app…`, and its own quirks.
 */
import { randomBytes } from 'node:crypto';
import { zipSync } from 'fflate';
import { sha256Hex } from '../../src/base/hash.ts';
import { issueLocalCertificate } from '../../src/envoy/certificates.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic, request } from '../support/http.ts';
import { startRegistry } from '../support/registry.ts';
import { scratch } from '../support/scratch.ts';
import { answer, startRawServer } from './raw-server.ts';

export const LOGIN = { user: 'ci', password: 'right' };
export const LFS_TYPE = 'application/vnd.git-lfs+json';
export const isLoggedIn = ({ headers }) => headers.authorization === basic(LOGIN.user, LOGIN.password);
export const challenge = () => answer(401, { 'www-authenticate': 'Basic realm="site"' }, 'Log in.\n');

/** The scene's id, and the name that follows it. A quirk may have changed that name. */
const PLACE = /\/(c\d+)\/[^/?]+/;
const json = (value, type = 'application/json') => answer(200, { 'content-type': type }, JSON.stringify(value));

function file({ headers }, content) {
  const body = Buffer.from(content);
  const etag = `"${sha256Hex(body).slice(0, 16)}"`;
  const described = { 'content-type': 'application/octet-stream', etag, 'accept-ranges': 'bytes' };
  if (headers['if-none-match']?.includes(etag.slice(1, -1))) return answer(304, { etag });
  const [, first, last] = /^bytes=(\d+)-(\d*)$/.exec(headers.range ?? '') ?? [];
  if (!first) return answer(200, described, body);
  const part = body.subarray(Number(first), last ? Number(last) + 1 : undefined);
  const range = `bytes ${first}-${Number(first) + part.length - 1}/${body.length}`;
  return answer(206, { ...described, 'content-range': range }, part);
}

function goModule(ask, { id }) {
  const mod = Buffer.from(`module example.test/${id}/app\n`);
  if (ask.url.includes('.info')) return file(ask, '{"Version":"v1.0.0","Time":"2026-01-01T00:00:00Z"}');
  if (ask.url.includes('.mod')) return file(ask, mod);
  return file(ask, zipSync({ [`example.test/${id}/app@v1.0.0/go.mod`]: mod }, { mtime: '2026-01-01' }));
}

async function relay(base, path, { method, headers, body }) {
  const { connection: _, 'transfer-encoding': __, expect: ___, ...sent } = headers;
  const got = await request(base, path, { method: method === 'HEAD' ? 'GET' : method, headers: sent, body });
  const kept = Object.entries(got.headers).filter(([name]) => !/^(connection|transfer-.*|content-length)$/.test(name));
  return answer(got.status, Object.fromEntries(kept), got.body);
}

export async function startSite() {
  const certificate = await issueLocalCertificate(scratch('ca'), ['127.0.0.1']);
  const [gitOrigin, registry] = await Promise.all([startGitOrigin(), startRegistry({ auth: 'none' })]);
  const [repository, pushed] = await Promise.all([gitOrigin.create('app.git'), gitOrigin.create('pushed.git')]);
  await repository.tag('v1');
  const scenes = new Map();

  const tokenChallenge = (more = '') =>
    answer(401, {
      'www-authenticate': `Bearer realm="${main.url}/token",service="site"${more}`,
      'docker-distribution-api-version': 'registry/2.0',
    });

  /** A token is the list of its scopes. */
  function token(ask, scene) {
    if (ask.headers.authorization && !isLoggedIn(ask)) return challenge();
    const scopes = new URL(ask.url, main.url).searchParams.getAll('scope');
    return json({ token: `t${btoa(!scene?.private || isLoggedIn(ask) ? scopes.join() : '')}` });
  }

  function image(ask, { id }) {
    const scope = `repository:${PLACE.exec(ask.url)[0].slice(1)}:pull`;
    const [, given] = /^Bearer t(.*)/.exec(ask.headers.authorization ?? '') ?? [];
    if (!ask.signed && !atob(given ?? '').includes(scope))
      return tokenChallenge(`,scope="${scope}"${given === undefined ? '' : ',error="insufficient_scope"'}`);
    return relay(registry.backUrl, ask.url.replace(PLACE, `/${id}/app`), ask);
  }

  function lfsBatch(ask, { id }) {
    const offer = (object) => ({ ...object, actions: { download: { href: `${main.url}/files/${id}/app/object` } } });
    return json({ objects: JSON.parse(ask.body).objects.map(offer) }, LFS_TYPE);
  }

  function serve(ask, scene) {
    if (ask.url.startsWith('/token')) return token(ask, scene);
    if (ask.url.startsWith('/v2/')) return scene ? image(ask, scene) : tokenChallenge();
    if (!scene || ask.url.includes('missing')) return answer(404, {}, 'Not here.\n');
    if (scene.private && !ask.signed && !isLoggedIn(ask)) return challenge();
    if (ask.url.startsWith('/go/')) return goModule(ask, scene);
    if (ask.url.includes('/info/lfs/')) return lfsBatch(ask, scene);
    if (!ask.url.startsWith('/repos/')) return file(ask, scene.content);
    const name = ask.url.includes('receive-pack') ? 'pushed' : 'app';
    return relay(gitOrigin.url, ask.url.replace(/^\/repos/, '').replace(PLACE, `/${name}.git`), ask);
  }

  const handlerFor = (host) => async (sent) => {
    // As nginx reads a path.
    const url = sent.url.replace(/^[^?]*/, (path) => path.replace(/\/(\.?\/)+/g, '/'));
    const scene = scenes.get(/\b(c\d+)(\/|%2F)/.exec(url.replaceAll('%3A', ':'))?.[1]);
    const step = async (index, ask) => {
      const quirk = scene?.quirks[index];
      if (!quirk) return serve(ask, scene);
      const next = (changed = ask) => step(index + 1, changed);
      return quirk.serve ? quirk.serve(ask, next, scene, site) : next();
    };
    const reply = await step(0, { ...sent, url, host });
    scene?.requests.push({ ...sent, host, status: reply.status, answerBytes: reply.body.length });
    return reply;
  };
  const main = await startRawServer(certificate, handlerFor('main'));
  const other = await startRawServer(certificate, handlerFor('other'));

  const site = {
    url: main.url,
    otherUrl: other.url,
    caFile: certificate.caFile,
    registry,
    pushed,
    addScene(facts) {
      const scene = {
        ...facts,
        otherHost: new URL(other.url).host,
        id: `c${scenes.size}`,
        content: randomBytes(facts.sizeBytes),
        requests: [],
      };
      scenes.set(scene.id, scene);
      return scene;
    },
    async close() {
      for (const server of [main, other, gitOrigin]) server.close();
      await registry.close();
    },
  };
  return site;
}
