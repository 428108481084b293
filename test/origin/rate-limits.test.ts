/** What jobs get, and what the origin counts, while it limits requests. Each test has logins or repositories of its own. */
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { after, afterEach, before, describe, it } from 'node:test';
import { deferred } from '../../src/base/async.ts';
import { pktLine } from '../../src/git/pkt-line.ts';
import { RESULT_TYPE } from '../../src/git/smart-http.ts';
import { ALLOW_ALL, sendFile } from '../downloads/support.ts';
import { buildMirror, fetchCommit, loginAs } from '../mirror/support.ts';
import { assertSameRepository, clone, fetchPost, uploadPackPost, v2Body } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

const ADVERTISEMENT = 'info/refs?service=git-upload-pack';
const GITHUB_SAYS = 'GitHub is temporarily limiting some unauthenticated downloads. Please retry later.';
const inSeconds = (seconds) => String(Math.ceil(Date.now() / 1000) + seconds);
const times = (count, work) => Promise.all(Array.from({ length: count }, (_, index) => work(index)));

const withStatus =
  (status, headers = {}) =>
  (response) =>
    response.writeHead(status, headers).end('slow down');
const withErrLine = (response) =>
  response.writeHead(200, { 'content-type': RESULT_TYPE }).end(pktLine(`ERR ${GITHUB_SAYS}\n`));
const forLong = withStatus(429, { 'retry-after': '600' });

let origin;
let stack;

/** The origin refuses each command that `chosen` picks, `count` times at most. Gives the times of its refusals. */
function refuse(send, chosen, count = Number.POSITIVE_INFINITY) {
  const refusals = [];
  origin.interceptCommand = (command, request, response) =>
    refusals.length < count && chosen(command, request) && refusals.push(Date.now()) && send(response);
  return refusals;
}

function useStack(config) {
  before(async () => {
    stack = await startStack({ config: config() });
  });
  after(() => stack.close());
}

const url = (name) => `${stack.url}/test/${name}`;
const listRefs = (name, authorization, options = {}) =>
  stack.request(`/test/${name}/git-upload-pack`, {
    ...uploadPackPost(v2Body('ls-refs', []), authorization && { authorization }),
    ...options,
  });
const download = (path, headers = {}) => stack.request(`/127.0.0.1:${origin.port}${path}`, { headers });

before(async () => {
  origin = await startGitOrigin();
  for (const name of ['a.git', 'b.git', 'c.git']) await origin.create(name, { commits: 1 });
});
afterEach(() => Object.assign(origin, { intercept: undefined, interceptCommand: undefined, transform: undefined }));
after(() => origin.close());

describe('by default', () => {
  useStack(() => `${origin.block()}strategy git { mirror = "never" }\nstrategy host "${origin.url}" {}\n${ALLOW_ALL}`);

  for (const [index, [form, command, waitMs, send]] of [
    ['429 with Retry-After', 'advertisement', 2000, withStatus(429, { 'retry-after': '2' })],
    ['429 alone', 'fetch', 1000, withStatus(429)],
    ['403 with Retry-After', 'ls-refs', 1000, withStatus(403, { 'retry-after': '1' })],
    ['403 with x-ratelimit-reset', 'fetch', 2000, (to) => withStatus(403, { 'x-ratelimit-reset': inSeconds(2) })(to)],
    ['an ERR line', 'ls-refs', 1000, withErrLine],
    ['an ERR line', 'fetch', 1000, withErrLine],
  ].entries()) {
    it(`a clone outlasts ${form} at its ${command}, for one more request`, async () => {
      const name = `form-${index}.git`;
      await origin.create(name, { commits: 1 });
      const refusals = refuse(send, (asked) => asked === command, 1);
      const { result, requests } = await origin.count(() => clone(url(name)));
      assert.ok(Date.now() - refusals[0] >= waitMs);
      assert.deepEqual(
        requests.map((each) => each.command).sort(),
        ['advertisement', 'fetch', 'ls-refs', command].sort(),
      );
      await assertSameRepository(result, await clone(`${origin.url}/${name}`));
    });
  }

  it('a burst that is limited costs a handful of requests, and sees a push made during the pause', async () => {
    const repository = await origin.create('burst.git');
    const refusals = refuse(withStatus(429, { 'retry-after': '1' }), () => true);
    const { result, requests } = await origin.count(async () => {
      const early = listRefs('burst.git', 'burst');
      await eventually(() => refusals.length > 0);
      const tip = await repository.commit();
      const late = times(24, () => listRefs('burst.git', 'burst'));
      const seen = refusals.length;
      await eventually(() => refusals.length > seen);
      origin.interceptCommand = undefined;
      return [await early, ...(await late)].map(({ text }) => text.includes(tip));
    });
    assert.deepEqual(result, Array(25).fill(true));
    assert.equal(requests.length, refusals.length + 1);
    assert.ok(refusals[1] - refusals[0] >= 1000 && refusals.length <= 4, refusals.join());
  });

  it('a caller who comes after the second attempt was sent does not share its answer', async () => {
    const repository = await origin.create('resent.git');
    refuse(withStatus(429), () => true, 1);
    const [answered, gate] = [deferred(), deferred()];
    origin.transform = async function* (chunks) {
      origin.transform = undefined;
      const body = [];
      for await (const chunk of chunks) body.push(chunk);
      answered.resolve();
      await gate.promise;
      yield* body;
    };
    const early = listRefs('resent.git', 'resent');
    await answered.promise;
    const tip = await repository.commit();
    const late = await listRefs('resent.git', 'resent');
    gate.resolve();
    assert.deepEqual([(await early).text.includes(tip), late.text.includes(tip)], [false, true]);
  });

  it('those who waited go in batches, so a limit that still holds costs one request', async () => {
    const refusals = [];
    origin.intercept = (request, response) => {
      if (refusals.length >= 2) return sendFile(request, response, request.url);
      refusals.push(request.url);
      return withStatus(403, { 'retry-after': '2' })(response);
    };
    const { result, requests } = await origin.count(async () => {
      const first = download('/batches/first');
      await eventually(() => refusals.length > 0);
      return Promise.all([first, times(12, (index) => download(`/batches/${index}`))]);
    });
    assert.deepEqual(new Set(result.flat().map(({ status }) => status)), new Set([200]));
    assert.deepEqual([refusals, requests.length], [['/batches/first', '/batches/first'], 15]);
  });

  for (const [what, post] of [
    ['a pack', (id, headers) => fetchPost([`want ${id}`], headers)],
    [
      'a round of negotiation',
      (id, headers) => uploadPackPost(v2Body('fetch', [`want ${id}`, `have ${'1'.repeat(40)}`]), headers),
    ],
  ]) {
    it(`callers with one login who wait for ${what} share it, and need no proof each`, async () => {
      const name = `${what.at(-1)}-shared.git`;
      const options = post(await (await origin.create(name, { commits: 1 })).head(), { authorization: what });
      const send = () => stack.request(`/test/${name}/git-upload-pack`, options);
      const refusals = refuse(withStatus(429), Boolean, 2);
      const { result, requests } = await origin.count(async () => {
        const first = send();
        await eventually(() => refusals.length > 0);
        return (await Promise.all([first, times(8, send)])).flat();
      });
      assert.deepEqual(
        requests.map(({ command }) => command),
        ['fetch', 'fetch', 'fetch'],
      );
      for (const { status, body } of result) assert.deepEqual([status, body], [200, result[0].body]);
    });
  }

  it('a request too large for memory is sent again, whole', async () => {
    const id = await (await origin.create('large.git')).head();
    const haves = Array.from({ length: 8000 }, (_, n) => `have ${createHash('sha1').update(`${n}`).digest('hex')}`);
    const post = fetchPost([`want ${id}`, ...haves], { authorization: 'large' });
    const refusals = refuse(withStatus(429), (command) => command === 'fetch', 1);
    const { result, packs } = await origin.count(() => stack.request('/test/large.git/git-upload-pack', post));
    assert.deepEqual([post.body.length > 256 * 1024, refusals.length, packs, result.status], [true, 1, 1, 200]);
  });

  it("20 calls of an API whose limit is spent make one, and other logins and the host's other paths go on", async () => {
    const spent = { 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': inSeconds(1800) };
    origin.intercept = (request, response) =>
      request.url.startsWith('/repos/') && request.headers.authorization === 'spent'
        ? withStatus(403, spent)(response)
        : sendFile(request, response, 'fine');
    const { requests } = await origin.count(async () => {
      for (let index = 0; index < 20; index++) {
        const { status, headers } = await download(`/repos/acme/app-${index}`, { authorization: 'spent' });
        assert.equal(status, 429);
        assert.ok(index === 0 || headers['retry-after'] > 1500);
      }
    });
    assert.equal(requests.length, 1);
    assert.equal((await download('/repos/acme/app-1', { authorization: 'other' })).text, 'fine');
    assert.equal((await download('/search/code', { authorization: 'spent' })).text, 'fine');
    origin.intercept = undefined;
    assert.equal((await listRefs('a.git', 'spent')).status, 200);
  });

  it('a 403 that is a limit leaves the grant, and one with requests remaining ends it', async () => {
    const id = await (await origin.create('granted.git')).head();
    origin.readers.set('granted.git', new Set(['limited', 'revoked']));
    const fetchAs = (login) => fetchCommit(url('granted.git'), id, loginAs(login));
    const answers = [];
    for (const [login, remaining] of [
      ['limited', '0'],
      ['revoked', '4999'],
    ]) {
      origin.interceptCommand = undefined;
      await fetchAs(login);
      refuse(withStatus(403, { 'x-ratelimit-remaining': remaining, 'x-ratelimit-reset': inSeconds(1800) }), () => true);
      const { status } = await listRefs('granted.git', login);
      answers.push([status, await fetchAs(login).then(Boolean, () => false)]);
    }
    assert.deepEqual(answers, [
      [429, true],
      [403, false],
    ]);
  });

  it("a second repository's 429 pauses the login across the origin, and no other login", async () => {
    const refusals = refuse(forLong, (_, { headers }) => headers.authorization === 'busy');
    for (const name of ['a.git', 'a.git', 'b.git', 'c.git']) assert.equal((await listRefs(name, 'busy')).status, 429);
    const advertised = await stack.request(`/test/c.git/${ADVERTISEMENT}`, { headers: { authorization: 'busy' } });
    assert.deepEqual([advertised.status, refusals.length], [429, 2]);
    assert.equal((await listRefs('a.git', 'calm')).status, 200);
  });

  it('an error that only quotes the words of a limit pauses nothing', async () => {
    const line = pktLine(`ERR unknown ref ${GITHUB_SAYS}\n`);
    refuse((response) => response.writeHead(200, { 'content-type': RESULT_TYPE }).end(line), Boolean, 1);
    const { result, requests } = await origin.count(() => listRefs('a.git'));
    assert.deepEqual([result.text, requests.length], [line, 1]);
  });

  it('while anonymous packs are limited, warm clones go on, and a login does not wait behind them', async () => {
    const id = await (await origin.create('overtaken.git')).head();
    await clone(url('a.git'));
    const refusals = refuse(withErrLine, (command, { headers }) => command === 'fetch' && !headers.authorization);
    const anonymous = fetchCommit(url('overtaken.git'), id);
    await eventually(() => refusals.length > 0);
    await Promise.all([clone(url('a.git')), fetchCommit(url('overtaken.git'), id, loginAs('member'))]);
    assert.ok(refusals.length < 7, 'they waited until the cache gave up');
    origin.interceptCommand = undefined;
    await anonymous;
  });
});

describe('with a mirror, for which callers wait 4 s', () => {
  useStack(() => `${origin.block()}idle-timeout = "16s"\nstrategy git { mirror = "always" }`);

  it("a caller waits with the mirror's fetch, and does not ask for a pack of its own as well", async () => {
    const repository = await origin.create('mirrored.git');
    await buildMirror(stack, 'mirrored.git');
    await repository.commit();
    refuse(withStatus(429, { 'retry-after': '5' }), (command) => command === 'fetch', 1);
    const { requests } = await origin.count(() => clone(url('mirrored.git')));
    assert.deepEqual(
      requests.map(({ command }) => command),
      ['ls-refs', 'fetch', 'fetch'],
    );
  });
});

describe('with no grant that outlasts its request, and little time to wait', () => {
  useStack(
    () => `${origin.block()}idle-timeout = "8s"\nstale-if-error = "1h"
      strategy git {\n grant-ttl = "0s"\n mirror = "never"\n}\nstrategy host "${origin.url}" {}\n${ALLOW_ALL}`,
  );

  it('a limit with no end is backed off from, and the job gets a 429 before Envoy gives up', async () => {
    const refusals = refuse(withErrLine, Boolean);
    const { status, text } = await listRefs('a.git', 'endless');
    assert.deepEqual([status, text], [429, `${GITHUB_SAYS}\n`]);
    assert.ok(refusals.length >= 2 && refusals.length <= 3, `${refusals.length} requests`);
  });

  it('whoever can be served from what is held waits for no pause', async () => {
    const id = await (await origin.create('held.git')).head();
    origin.intercept = (request, response) => request.url === '/file' && sendFile(request, response, 'held');
    const work = () => Promise.all([fetchCommit(url('held.git'), id), listRefs('held.git', 'held'), download('/file')]);
    await work();
    // A second try would be answered, and so would not be labelled stale.
    const refused = new Set();
    origin.intercept = ({ url, headers }, response) =>
      refused.size < refused.add(`${url.split('/')[1]} ${headers.authorization}`).size &&
      withStatus(429, { 'retry-after': '3' })(response);
    const [, ...answers] = await work();
    for (const { status, cacheStatus } of answers)
      assert.deepEqual([status, /fwd=stale/.test(cacheStatus)], [200, true]);
    assert.equal(refused.size, 3);
  });
});

describe('with requests-per-minute', () => {
  useStack(() => `${origin.block('requests-per-minute = 5')}idle-timeout = "4s"\nstrategy git { mirror = "never" }`);

  it('the origin gets no more, and a caller who finds no room in time is told why', async () => {
    const { result, requests } = await origin.count(() => times(8, (index) => listRefs('a.git', `job-${index}`)));
    assert.equal(requests.length, 5);
    const refused = result.filter(({ status }) => status !== 200).map(({ status, text }) => `${status} ${text}`);
    assert.deepEqual(
      refused,
      Array(3).fill('429 cachew: the budget of 5 requests a minute for git.test is spent; try again\n'),
    );
  });
});
