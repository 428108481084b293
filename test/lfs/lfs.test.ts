import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, afterEach, before, describe, it } from 'node:test';
import { sha256Hex } from '../../src/base/hash.ts';
import { checkTicket, issueTicket } from '../../src/protocols/git/lfs/download-ticket.ts';
import { clone, git } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic, startServer } from '../support/http.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { debianTool } from '../support/tools.ts';
import { batchPost, cloneHasContent, LFS_FILTER, serveLfs } from './support.ts';

let origin;
let stack;
let lfs;
let usualLink;

before(async () => {
  await debianTool('git-lfs', 'git-lfs');
  origin = await startGitOrigin();
  lfs = serveLfs(origin);
  usualLink = lfs.link;
  stack = await startStack({ config: `${origin.block()}strategy git {}\nticket-secret = "kept over a restart"` });
});

afterEach(() => Object.assign(lfs, { link: usualLink, interceptDownload: undefined, downloads: [] }));

after(async () => {
  await stack.close();
  origin.close();
});

const batch = (name, objects, headers) =>
  stack.request(`/test/${name}/info/lfs/objects/batch`, batchPost(objects, headers));

async function linkTo(name, object, headers) {
  const [offer] = JSON.parse((await batch(name, [object], headers)).text).objects;
  const { pathname, search } = new URL(offer.actions.download.href);
  return pathname + search;
}

const downloadsOf = (files) => files.map(({ oid }) => lfs.downloads.filter((each) => each.oid === oid).length);

describe('real git-lfs', () => {
  it('ten cold clones through insteadOf download each object once, and each makes its own batch call', async () => {
    const files = await lfs.create('ten.git', [2_000_000, 300_000, 10]);
    const config = { [`url.${stack.url}/test/.insteadOf`]: 'https://git.test/' };
    const { result, requests } = await origin.count(() =>
      Promise.all(Array.from({ length: 10 }, () => cloneHasContent('https://git.test/ten.git', files, { config }))),
    );
    assert.deepEqual(result, Array(10).fill(true));
    assert.deepEqual(downloadsOf(files), [1, 1, 1]);
    assert.ok(requests.filter(({ url }) => url.endsWith('/batch')).length >= 10);
  });

  it('works in place, and shares its objects with the prefix', async () => {
    const files = await lfs.create('place.git', [400_000]);
    // As a proxy, Envoy gets the origin's own name in each request.
    assert.ok(await cloneHasContent('http://git.test/place.git', files, { config: { 'http.proxy': stack.url } }));
    assert.ok(await cloneHasContent(`${stack.url}/git/git.test/place.git`, files));
    assert.deepEqual(downloadsOf(files), [1]);
  });

  it("downloads from a private repository with an extra header, which the origin's store never sees", async () => {
    const files = await lfs.create('private.git', [1000]);
    const login = basic('alice', 'token');
    origin.readers.set('private.git', new Set([login]));
    lfs.link = (oid, name) => ({ ...usualLink(oid, name), header: { 'X-Pass': 'secret', Authorization: 'Store key' } });
    const config = { [`http.${stack.url}/.extraHeader`]: `Authorization: ${login}` };
    assert.ok(await cloneHasContent(`${stack.url}/test/private.git`, files, { config }));
    assert.deepEqual(
      lfs.downloads.map(({ authorization }) => authorization),
      ['Store key'],
    );
  });

  it("sends the batch call's login to a link at the origin that has none of its own", async () => {
    const files = await lfs.create('plain.git', [1000]);
    origin.readers.set('plain.git', new Set([basic('bob', 'token')]));
    lfs.link = (oid, name) => ({ href: `https://git.test/store/${name}/${oid}` });
    assert.ok(await cloneHasContent(`http://bob:token@127.0.0.1:${stack.port}/test/plain.git`, files));
  });

  it('passes uploads and locks through', async () => {
    await lfs.create('push.git', []);
    const options = { config: LFS_FILTER, cwd: await clone(`${stack.url}/test/push.git`) };
    const content = randomBytes(5000);
    writeFileSync(join(options.cwd, 'new.bin'), content);
    await git(['add', '.'], options);
    await git(['commit', '-qm', 'add'], options);
    await git(['lfs', 'push', 'origin', 'main'], options);
    assert.deepEqual(lfs.of('push.git').get(sha256Hex(content)), content);
    assert.match(await git(['lfs', 'locks'], options), /held\.bin/);
  });

  it('recovers when the origin flips a bit once', async () => {
    const files = await lfs.create('flip.git', [500_000]);
    lfs.interceptDownload = (content, _, response) => {
      lfs.interceptDownload = undefined;
      return response.end(Buffer.concat([content.subarray(0, -1), Buffer.of(content.at(-1) ^ 1)]));
    };
    assert.ok(await cloneHasContent(`${stack.url}/test/flip.git`, files));
    assert.deepEqual(downloadsOf(files), [2]);
  });
});

describe('the batch answer', () => {
  it("links to the cache's own address, has the right length, and shows nothing of the origin's link", async () => {
    const object = lfs.add('links.git', randomBytes(10));
    const missing = { oid: '0'.repeat(64), size: 1 };
    const answer = await batch('links.git', [object, missing], { host: 'cache.test:8443' });
    assert.equal(Number(answer.headers['content-length']), answer.body.length);
    assert.doesNotMatch(answer.text, /secret/);
    const [offer, error] = JSON.parse(answer.text).objects;
    assert.ok(offer.actions.download.href.startsWith('http://cache.test:8443/test/links.git/info/lfs/'));
    assert.deepEqual([offer.authenticated, offer.actions.download.expires_in], [true, 600]);
    assert.deepEqual(error, { ...missing, error: { code: 404, message: 'no such object' } });
  });

  it("ends a link before the origin's own", async () => {
    const object = lfs.add('links.git', randomBytes(10));
    lfs.link = (oid, name) => ({ ...usualLink(oid, name), expires_in: 100 });
    assert.equal(JSON.parse((await batch('links.git', [object])).text).objects[0].actions.download.expires_in, 50);
  });

  it('leaves a link to an unlisted private address for the client to follow', async (t) => {
    const store = await startServer((_, response) => response.end());
    t.after(store.close);
    const object = lfs.add('links.git', randomBytes(10));
    lfs.link = (oid) => ({ href: `${store.url}/${oid}` });
    const [offer] = JSON.parse((await batch('links.git', [object])).text).objects;
    assert.deepEqual(offer.actions.download, { href: `${store.url}/${object.oid}` });
    assert.equal(store.requests.length, 0);
  });

  it('passes on a request or an answer that it does not understand', async (t) => {
    origin.intercept = (request, response) => Boolean(request.pipe(response));
    t.after(() => Object.assign(origin, { intercept: lfs.handle }));
    for (const body of [
      '{"operation":',
      '{"operation":"download"}',
      '[]',
      '{"objects":[null,7],"operation":"download"}',
    ]) {
      const answer = await stack.request('/test/links.git/info/lfs/objects/batch', { method: 'POST', body });
      assert.deepEqual([answer.status, answer.text], [200, body]);
    }
  });
});

describe('a download', () => {
  it('needs a ticket for that object of that repository, even when the object is held', async () => {
    const login = { authorization: basic('alice', 'token') };
    origin.readers.set('secret.git', new Set([login.authorization]));
    const secret = lfs.add('secret.git', randomBytes(100));
    const open = lfs.add('open.git', randomBytes(100));
    const link = await linkTo('secret.git', secret, login);
    assert.deepEqual((await stack.request(link)).body, secret.content);

    assert.equal((await batch('secret.git', [secret])).status, 401);
    assert.equal((await batch('secret.git', [secret], { authorization: basic('eve', 'x') })).status, 404);
    const openLink = await linkTo('open.git', open);
    const forged = [
      link.split('?')[0],
      link.replace('secret.git', 'open.git'),
      link.replace('ticket=1.100.', 'ticket=1.99.'),
      openLink.replace(open.oid, secret.oid),
      openLink.replace(open.oid, secret.oid).replace('open.git', 'secret.git'),
    ];
    for (const path of forged) assert.equal((await stack.request(path)).status, 403, path);

    // Some servers offer any id that they are asked for.
    lfs.of('open.git').set(secret.oid, undefined);
    lfs.interceptDownload = (_, __, response) => response.writeHead(404).end();
    assert.equal((await stack.request(await linkTo('open.git', secret))).status, 404);
  });

  it('has a ticket that expires, and that outlives a change of secret', () => {
    const ticket = { oid: 'a'.repeat(64), size: 1, linkId: 'id', expiresAtMs: Date.now() + 60_000 };
    assert.deepEqual(checkTicket(['new', 'old'], ['url'], ticket.oid, issueTicket('old', 'url', ticket)), ticket);
    const expired = issueTicket('old', 'url', { ...ticket, expiresAtMs: Date.now() - 1 });
    assert.throws(() => checkTicket(['old'], ['url'], ticket.oid, expired), /expired/);
  });

  for (const [fault, spoil] of Object.entries({
    'other content': (content) => randomBytes(content.length),
    'too few bytes': (content) => content.subarray(1),
    'too many bytes': (content) => Buffer.concat([content, Buffer.of(0)]),
  })) {
    it(`with ${fault} does not complete and is not stored`, async () => {
      const object = lfs.add('bad.git', randomBytes(400_000));
      const link = await linkTo('bad.git', object);
      lfs.interceptDownload = (content, _, response) => response.end(spoil(content));
      assert.notEqual(
        await stack.request(link).then(
          ({ status }) => status,
          () => 'cut',
        ),
        200,
      );
      lfs.interceptDownload = undefined;
      assert.deepEqual((await stack.request(link)).body, object.content);
    });
  }

  it('resumes when the origin cuts it, and lets the client resume', async () => {
    const object = lfs.add('cut.git', randomBytes(3_000_000));
    lfs.interceptDownload = (content, _, response) => {
      lfs.interceptDownload = undefined;
      response.writeHead(200, { 'content-length': content.length });
      response.write(content.subarray(0, 1_000_000), () => response.socket.end());
      return true;
    };
    const link = await linkTo('cut.git', object);
    assert.deepEqual((await stack.request(link)).body, object.content);
    const rest = await stack.request(link, { headers: { range: 'bytes=2000000-' } });
    assert.deepEqual([rest.status, rest.body], [206, object.content.subarray(2_000_000)]);
    assert.equal(lfs.downloads.length, 2);
    assert.match(lfs.downloads[1].range, /^bytes=[1-9]\d*-$/);
  });

  it("does not show the store's error page, and logs no link", async () => {
    lfs.link = (oid, name) => ({ href: usualLink(oid, name).href });
    const answer = await stack.request(await linkTo('refused.git', lfs.add('refused.git', randomBytes(10))));
    assert.deepEqual(
      [answer.status, JSON.parse(answer.text)],
      [502, { message: 'cachew: the origin answered 403 for this object' }],
    );
    await eventually(() => stack.logs().some(({ status }) => status === 502));
    assert.doesNotMatch(stack.service.output, /signature|ticket=/);
  });

  it('works after a restart between the batch call and the download', async () => {
    const object = lfs.add('restart.git', randomBytes(100));
    const link = await linkTo('restart.git', object);
    await stack.service.stop();
    await stack.service.start();
    await eventually(async () => (await stack.request(link)).body.equals(object.content));
  });
});
