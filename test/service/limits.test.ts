import assert from 'node:assert/strict';
import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, afterEach, before, describe, it } from 'node:test';
import { gzipSync } from 'node:zlib';
import { pktLine } from '../../src/git/pkt-line.ts';
import { buildMirror, withStack } from '../mirror/support.ts';
import { uploadPackPost, v2Body } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { cachew } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { rowsUnder } from './limits-page.ts';

const REPOSITORY = '/test/app.git';

let origin;
let stack;

before(async () => {
  origin = await startGitOrigin();
  await origin.create('app.git');
  const config = `${origin.block('webhook-secret = "secret"\nhermit = true')}
    strategy git { mirror = "always" }
    strategy oci {}
    strategy hermit {}`;
  stack = await startStack({ config });
  await buildMirror(stack, 'app.git');
});

afterEach(() => Object.assign(origin, { intercept: undefined }));

after(async () => {
  await stack.close();
  origin.close();
});

/** States a length and sends one byte, so an answer can only be a refusal that did not wait for the rest. */
const stating =
  (path, headers = {}) =>
  (size) =>
    stack.request(path, { method: 'POST', body: '0', headers: { ...headers, 'content-length': size } });

const GIT_HEADERS = uploadPackPost('').headers;
const JSON_HEADERS = { 'content-type': 'application/json' };

/** Ids that shrink to about a fifth, so that the ratio's own limit is not what stops them. */
function inflatingTo(size) {
  const haves = Array.from({ length: 2000 }, () => `have ${crypto.randomUUID().slice(0, 8).repeat(5)}\n`);
  const block = haves.map(pktLine).join('');
  const body = gzipSync(`${pktLine('command=fetch')}0001${block.repeat(Math.ceil(size / block.length))}`, { level: 1 });
  assert.ok(20 * body.length > size);
  return stack.request(`${REPOSITORY}/git-upload-pack`, uploadPackPost(body, { 'content-encoding': 'gzip' }));
}

const REQUESTS = {
  'A path with its query': (size) => stack.request('/hermit/git.test/'.padEnd(size, 'a')),
  "A request's headers, by Envoy's default": (size) =>
    stack.request('/_liveness', { headers: { a: 'a'.repeat(size) } }),
  'A `git-upload-pack` body': stating(`${REPOSITORY}/git-upload-pack`, GIT_HEADERS),
  'That body once inflated': inflatingTo,
  'A ready-pack request': stating(`${REPOSITORY}/cachew-ready-pack`, GIT_HEADERS),
  'An `ensure-refs` body': stating(`${REPOSITORY}/ensure-refs`, JSON_HEADERS),
  'An LFS batch call': stating(`${REPOSITORY}/info/lfs/objects/batch`),
  "An image's name": (size) => stack.request(`/v2/git.test/${'a'.repeat(size)}/manifests/latest`),
  'A registry token form': stating('/v2/_cachew/token', { 'content-type': 'application/x-www-form-urlencoded' }),
  "An object's namespace": (size) => stack.request(`/api/v1/object/${'a'.repeat(size)}/key`),
  "An object's stored headers": (size) =>
    stack.request('/api/v1/object/a/key', { method: 'POST', body: 'a', headers: { 'x-label': 'a'.repeat(size) } }),
  "A webhook's body": stating('/webhooks/test', { 'x-gitlab-event': 'Push Hook', 'x-gitlab-token': 'secret' }),
  'A purge request': stating('/admin/purge', JSON_HEADERS),
  'Ids in one `object-info`': (count) =>
    stack.request(
      `${REPOSITORY}/git-upload-pack`,
      uploadPackPost(v2Body('object-info', Array(count).fill(`oid ${'1'.repeat(40)}`))),
    ),
};

describe('a request past its limit is refused, and costs the origin at most an access check', () => {
  for (const [what, { limit, status }] of rowsUnder('Requests')) {
    it(what, async () => {
      const { result, requests } = await origin.count(() => REQUESTS[what](limit + 1));
      assert.equal(result.status, status, result.text);
      assert.deepEqual(
        requests.filter(({ url }) => !url.endsWith('?service=git-upload-pack')),
        [],
      );
    });
  }

  it('also when it states no length', async () => {
    const { limit } = rowsUnder('Requests').get('An LFS batch call');
    const post = (size) =>
      stack.request(`${REPOSITORY}/info/lfs/objects/batch`, {
        method: 'POST',
        headers: { 'transfer-encoding': 'chunked' },
        body: Buffer.alloc(size, ' '),
      });
    origin.intercept = async (request, response) => (await request.toArray()) && response.writeHead(422).end();
    assert.equal((await post(limit)).status, 422);
    assert.match((await post(limit + 1)).text, /larger than 16/);
  });
});

describe('an origin past its limit', () => {
  const rows = rowsUnder('Origins');

  it('redirects', async () => {
    const { limit, status } = rows.get('Redirects of one request');
    origin.intercept = ({ url }, response) =>
      url === '/0' ? response.end('here') : response.writeHead(302, { location: `/${url.slice(1) - 1}` }).end();
    assert.equal((await stack.request(`/hermit/git.test/${limit}`)).text, 'here');
    assert.equal((await stack.request(`/hermit/git.test/${limit + 1}`)).status, status);
  });

  it('an LFS batch answer', async () => {
    const { limit, status } = rows.get('An LFS batch answer');
    const ask = (size) => {
      origin.intercept = (_, response) => response.end('{"objects":[]}'.padEnd(size));
      return stack.request(`${REPOSITORY}/info/lfs/objects/batch`, {
        method: 'POST',
        body: '{"operation":"download"}',
      });
    };
    assert.deepEqual([(await ask(limit)).status, (await ask(limit + 1)).status], [200, status]);
  });

  it('resumes', async () => {
    const { limit } = rows.get('Resuming a cut download');
    const download = (size) => {
      origin.intercept = ({ headers }, response) => {
        const start = Number(/\d+/.exec(headers.range ?? '0')[0]);
        const range = headers.range && { 'content-range': `bytes ${start}-${size - 1}/${size}` };
        response.writeHead(range ? 206 : 200, { 'content-length': size - start, etag: '"same"', ...range });
        return response.write('x', () => setTimeout(() => response.destroy(), 10)) || true;
      };
      return stack.request(`/hermit/git.test/byte-by-byte-${size}`);
    };
    assert.equal((await download(20)).text, 'x'.repeat(20));
    const { requests } = await origin.count(() => assert.rejects(download(limit + 2)));
    assert.ok(requests.length > limit, `it gave up after ${requests.length} requests`);
  });

  it('a pause', async () => {
    const { limit } = rows.get('A pause for `Retry-After`');
    origin.intercept = (_, response) => response.writeHead(429, { 'retry-after': 24 * limit }).end();
    await stack.request('/hermit/git.test/throttled');
    const { result, requests } = await origin.count(() => stack.request('/hermit/git.test/throttled'));
    assert.deepEqual([result.status, requests.length], [429, 0]);
    const seconds = Number(result.headers['retry-after']);
    assert.ok(seconds > limit / 2 && seconds <= limit, `told to wait ${seconds} s`);
  });

  it('silence', async () => {
    origin.intercept = () => true;
    const config = `${origin.block('hermit = true')}idle-timeout = "1s"`;
    const { status } = await withStack({ config }, ({ request }) => request('/hermit/git.test/silent'));
    assert.equal(status, rows.get('Silence').status);
  });
});

describe('a file past its limit stops the start', () => {
  const sized = (path, size) => {
    writeFileSync(path, '');
    truncateSync(path, size);
  };
  const naming = (hcl) => (config, size) => {
    writeFileSync(config, hcl);
    sized(join(config, '../named'), size);
  };
  const FILES = {
    'The config': [sized, /cachew.hcl: it is over 16/],
    'Nesting in the config': [
      (config, depth) => writeFileSync(config, `a = ${'['.repeat(depth)}1${']'.repeat(depth)}`),
      /cachew.hcl:1.* nested more than 32 deep/,
    ],
    'A password or private key': [
      naming('origin "git.test" {\ncredentials {\npassword-file = "named"\nrepositories = ["*"]\n}\n}'),
      /password of git.test is larger than 64/,
    ],
    'A policy, data, test or bundle file': [naming('opa { policy-file = "named" }'), /named: it is over 64/],
  };
  for (const [what, { limit }] of rowsUnder('Files that you write')) {
    it(what, async () => {
      const [write, complaint] = FILES[what];
      const config = join(scratch(), 'cachew.hcl');
      write(config, limit + 1);
      const { code, stderr } = await cachew(['check', '--config', config]);
      assert.equal(code, 1);
      assert.match(stderr, complaint);
    });
  }
});
