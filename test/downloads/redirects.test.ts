// Where a login and a cookie may follow a redirect, in each strategy that follows one.
import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { packument } from '../packages/support.ts';
import { basic } from '../support/http.ts';
import { startStack } from '../support/stack.ts';
import { everythingKept, sendFile, startOrigin } from './support.ts';

const LOGIN = { authorization: basic('ci', 'secret'), cookie: 'own=1' };
const OPERATOR = basic('operator', 'secret');
const POLICY = `opa {\n policy = <<EOF
package cachew.authz
allow if not contains(input.repository, "forbidden")
lend := true
EOF\n}`;
const CONTENT = 'module example.test/app\n';

let origin;
let other;
let lender;
let unlisted;
let stack;
let count = 0;

/** Each gives a file's path at the origin, and how a client asks the cache for it. */
const STRATEGIES = {
  hermit: (name) => [`/any/${name}`, `/hermit/files.test/any/${name}`],
  host: (name) => [`/site/${name}`, `/files.test/site/${name}`],
  gomod: (name) => ['/go', '/gomod'].map((base) => `${base}/example.test/${name}/@v/v1.0.0.mod`),
  proxy: (name) => [`/any/${name}`, `http://files.test/any/${name}`],
  npm(name) {
    const path = `/npm/${name}/-/${name}-1.0.0.tgz`;
    origin.file(`/npm/${name}`, packument(name, { '1.0.0': { url: `https://files.test${path}`, bytes: CONTENT } }));
    return [path, `/files.test${path}`];
  },
};

before(async () => {
  [origin, other, lender, unlisted] = await Promise.all([1, 2, 3, 4].map(() => startOrigin()));
  const config = `${POLICY}
    origin "files.test" {\n url = "${origin.url}"\n hermit = true\n logins = "first"\n}
    origin "lender.test" {\n url = "${lender.url}"
      credentials {\n username = "operator"\n password = "secret"\n lend = true\n repositories = ["npm/lent*"]\n}\n}
    strategy npm "https://lender.test/npm" {}
    origin "other.test" {\n url = "${other.url}"\n hermit = true\n logins = "first"\n}
    strategy hermit {}
    strategy git {}
    strategy oci {}
    strategy gomod { proxy = "${origin.url}/go" }
    strategy npm "https://files.test/npm" {}
    strategy host "https://files.test/site" {}
    strategy host "https://files.test/beside" {}
    strategy host "https://files.test/lent" {\n lend = true\n headers = { "Authorization" = "${OPERATOR}" }\n}`;
  stack = await startStack({ config, proxy: true });
});

after(async () => {
  await stack.close();
  for (const server of [origin, other, lender, unlisted]) server.close();
});

/** Follows, with the same headers, a redirect to another path of the cache. */
async function get(target, headers = {}) {
  const [base = ''] = /^http:\/\/[^/]+/.exec(target) ?? [];
  const answer = await stack.request(target, { headers: { ...headers, ...(base && { host: 'files.test' }) } });
  return answer.headers.location?.startsWith('/') ? get(base + answer.headers.location, headers) : answer;
}

const guard = (path, allows, headers = {}) =>
  origin.on(path, (incoming, response) =>
    allows(incoming.headers) ? sendFile(incoming, response, CONTENT, headers) : response.writeHead(403).end(),
  );
const hasLogin = ({ authorization }) => authorization === LOGIN.authorization;
const secretsSentTo = (server, path) =>
  server.seen(path).flatMap(({ headers }) => [headers.authorization, headers.cookie].filter(Boolean));

for (const [strategy, place] of Object.entries(STRATEGIES)) {
  describe(strategy, () => {
    const newFile = () => [`/store/${++count}`, ...place(`app${count}`)];

    it('takes a login to a target on the same host, and keeps what it gets from those who have none', async () => {
      const [target, path, asked] = newFile();
      origin.status(path, 302, { location: target });
      guard(target, hasLogin, { 'cache-control': 'public, max-age=600' });
      for (const _ of [1, 2]) assert.equal((await get(asked, LOGIN)).text, CONTENT);
      assert.equal(origin.bodiesSent(target), 1);
      assert.equal((await get(asked)).status, 403);
    });

    it('takes no login or cookie to another port, nor back from there', async () => {
      const [[, path, asked], [, target]] = [newFile(), newFile()];
      origin.status(path, 302, { location: other.url + target, 'set-cookie': 'session=1; Path=/' });
      other.status(target, 302, { location: origin.url + target });
      guard(target, () => false);
      await get(asked, LOGIN);
      assert.ok(other.seen(target).length > 0);
      assert.deepEqual(secretsSentTo(other, target), []);
      assert.doesNotMatch(secretsSentTo(origin, target).join(), /Basic|own=1/);
    });

    it('sends the cookie that a redirect sets, and stores neither it nor what it opens', async () => {
      const [target, path, asked] = newFile();
      origin.status(path, 302, { location: target, 'set-cookie': `pass=for-${count}; Path=/` });
      guard(target, ({ cookie }) => cookie === `pass=for-${count}`, { 'cache-control': 'public, max-age=600' });
      for (const _ of [1, 2]) {
        const { text, headers } = await get(asked);
        assert.equal(text, CONTENT);
        assert.match(headers['cache-status'], /detail=set-cookie/);
      }
      assert.equal(everythingKept(stack).includes(`for-${count}`), false);
    });

    it('still stores a file whose redirect sets a cookie that it does not need', async () => {
      const [target, path, asked] = newFile();
      origin.status(path, 302, { location: target, 'set-cookie': 'node=7; Path=/' });
      origin.file(target, CONTENT);
      for (const _ of [1, 2]) assert.equal((await get(asked)).text, CONTENT);
      assert.deepEqual([origin.bodiesSent(target), secretsSentTo(origin, target)], [1, []]);
    });

    it('asks for a target in raw UTF-8 by its bytes', async () => {
      const [target, path, asked] = newFile();
      origin.status(path, 302, { location: Buffer.from(`${target}/päck`).toString('latin1') });
      origin.file(`${target}/p%C3%A4ck`, CONTENT);
      assert.equal((await get(asked)).text, CONTENT);
    });

    it('reaches no private address that the config does not name', async () => {
      const [target, path, asked] = newFile();
      origin.status(path, 302, { location: unlisted.url + target });
      assert.notEqual((await get(asked, LOGIN)).status, 200);
      assert.deepEqual(unlisted.requests, []);
    });

    it('gives a caller the file when its HEAD is refused or dropped', async () => {
      for (const refuse of [(response) => response.writeHead(404).end(), (response) => response.destroy()]) {
        const [, path, asked] = newFile();
        origin.on(path, (incoming, response) => {
          if (!hasLogin(incoming.headers)) return response.writeHead(401).end();
          return incoming.method === 'HEAD' ? refuse(response) : sendFile(incoming, response, CONTENT);
        });
        assert.equal((await get(asked, LOGIN)).text, CONTENT);
        // A second login needs a grant of its own for what is now held.
        assert.equal((await get(asked, { authorization: LOGIN.authorization })).text, CONTENT);
      }
    });
  });
}

it('a login follows no redirect to a name that the policy denies', async () => {
  for (const strategy of Object.keys(STRATEGIES)) {
    const [[path, asked], [target]] = [`app${++count}`, 'forbidden'].map(STRATEGIES[strategy]);
    origin.status(path, 302, { location: target });
    guard(target, hasLogin);
    assert.match((await get(asked, LOGIN)).headers['cache-status'], /detail=denied/, strategy);
    // A registry is first asked whether a stranger gets the file.
    assert.deepEqual(strategy === 'npm' ? secretsSentTo(origin, target) : origin.seen(target), []);
  }
});

it('a login reaches a module or a package that has moved to a name that the policy allows', async () => {
  for (const strategy of ['gomod', 'npm']) {
    const [[path, asked], [target]] = [`app${++count}`, `app${++count}`].map(STRATEGIES[strategy]);
    origin.status(path, 302, { location: target });
    guard(target, hasLogin);
    assert.equal((await get(asked, LOGIN)).text, CONTENT, strategy);
  }
});

it('a redirect that the client must follow brings its cookie, confined to that origin', async () => {
  const scopes = {
    hermit: '/hermit/files.test',
    host: '/files.test/site',
    npm: '/files.test/npm',
    gomod: '/gomod',
    proxy: '/',
  };
  for (const [strategy, scope] of Object.entries(scopes)) {
    const [[path, asked], [target]] = [`app${++count}`, `app${++count}`].map(STRATEGIES[strategy]);
    origin.status(path, 301, { location: target, 'set-cookie': 'pass=1; Path=/' });
    guard(target, (headers) => hasLogin(headers) && /pass=1/.test(headers.cookie));
    const host = strategy === 'proxy' && { host: 'files.test' };
    for (const _ of [1, 2]) {
      const { headers } = await stack.request(asked, { headers: { ...LOGIN, ...host } });
      assert.deepEqual(headers['set-cookie'], [`pass=1; Path=${scope}`], strategy);
    }
    assert.equal((await get(asked, { ...LOGIN, cookie: 'pass=1' })).text, CONTENT, strategy);
  }
});

it('the policy is asked before a login follows a redirect into another strategy', async () => {
  for (const strategy of ['host', 'gomod', 'npm']) {
    for (const name of ['forbidden', 'allowed']) {
      const [[path, asked], target] = [STRATEGIES[strategy](`app${++count}`), `/beside/${name}${count}`];
      origin.status(path, 302, { location: target });
      guard(target, hasLogin);
      const { text, cacheStatus } = await get(asked, LOGIN);
      if (name === 'allowed') assert.equal(text, CONTENT, strategy);
      else assert.match(cacheStatus, /detail=denied/, strategy);
    }
  }
});

it("the policy is asked before a login follows a redirect to git, an image, a module or a path's other spelling", async () => {
  const targets = [
    (name) => `/${name}.git/info/refs`,
    (name) => `/v2/acme/${name}/tags/list`,
    (name) => `/go/example.test/${name}/@v/v1.0.0.mod`,
    (name) => `/%62eside/${name}`,
  ];
  for (const targetOf of targets) {
    for (const name of ['forbidden', 'allowed']) {
      const [[path, asked], target] = [STRATEGIES.host(`app${++count}`), targetOf(`${name}${count}`)];
      origin.status(path, 302, { location: target });
      for (const spelling of [target, decodeURI(target)]) guard(spelling, hasLogin);
      const { text, cacheStatus } = await get(asked, LOGIN);
      if (name === 'allowed') assert.equal(text, CONTENT, target);
      else assert.deepEqual([cacheStatus, origin.seen(target)], ['cachew; detail=denied', []], target);
    }
  }
});

it('a redirect into another strategy keeps its spelling, which may choose the file', async () => {
  const [[path, asked], target] = [STRATEGIES.host(`app${++count}`), `/beside/a//%40${count}`];
  origin.status(path, 302, { location: target });
  guard(target, hasLogin);
  assert.equal((await stack.request(asked, { headers: LOGIN })).headers.location, `/files.test${target}`);
  assert.equal((await get(asked, LOGIN)).text, CONTENT);
});

it('a login in a header of any name follows no redirect to a package that the policy denies', async () => {
  const [[path, asked], [target]] = [`app${++count}`, `forbidden${count}`].map(STRATEGIES.npm);
  origin.status(path, 302, { location: target });
  guard(target, (headers) => headers['x-pass'] === 'mine');
  assert.match((await get(asked, { 'x-pass': 'mine' })).cacheStatus, /detail=denied/);
});

describe("an index's link to another package's file", () => {
  async function getLinked(server, host, target, headers = {}) {
    const name = `lent${++count}`;
    const versions = { '1.0.0': { dist: { tarball: `https://${host}${target}` } } };
    server.file(`/npm/${name}`, JSON.stringify({ name, versions }));
    server.on(target, (incoming, response) =>
      incoming.headers.authorization ? sendFile(incoming, response, CONTENT) : response.writeHead(403).end(),
    );
    const index = JSON.parse((await get(`/${host}/npm/${name}`, headers)).text);
    return get(new URL(index.versions['1.0.0'].dist.tarball).pathname, headers);
  }

  it("gets the caller's login only if the policy allows that package", async () => {
    const ask = (name) => getLinked(origin, 'files.test', `/npm/${name}/-/${name}-2.0.0.tgz`, LOGIN);
    assert.match((await ask('forbidden')).cacheStatus, /detail=denied/);
    assert.equal((await ask('allowed')).text, CONTENT);
  });

  it("gets the operator's login only if it is lent for that package", async () => {
    for (const [target, status] of [
      ['/npm/secret/-/secret-1.0.0.tgz', 403],
      ['/npm/-/..%2fsecret/-/secret-1.0.0.tgz', 403],
      ['/npm/lent-too/-/lent-too-1.0.0.tgz', 200],
      ['/npm/download/own/1.0.0/abc', 200],
    ]) {
      assert.equal((await getLinked(lender, 'lender.test', target)).status, status, target);
      assert.equal(secretsSentTo(lender, target).length > 0, status === 200, target);
    }
  });
});

it("the operator's login follows an index's redirect only to a package that it is lent for", async () => {
  for (const name of ['secret', 'lent-new']) {
    lender.on(`/npm/${name}`, (incoming, response) =>
      incoming.headers.authorization
        ? sendFile(incoming, response, packument(name, {}))
        : response.writeHead(403).end(),
    );
  }
  for (const [target, status] of [
    ['secret', 403],
    ['secret?token=1', 403],
    ['lent-new', 200],
  ]) {
    lender.status(`/npm/lent${++count}`, 302, { location: `/npm/${target}` });
    assert.equal((await get(`/lender.test/npm/lent${count}`)).status, status, target);
    await get(`/lender.test/npm/lent${count}/-/lent${count}-1.0.0.tgz`);
  }
  assert.deepEqual(secretsSentTo(lender, '/npm/secret'), []);
});

it("the operator's login does not follow a redirect out of the strategy that lends it", async () => {
  origin.status('/lent/out', 302, { location: '/admin', 'set-cookie': 'session=operator; Path=/' });
  guard('/admin', ({ authorization, cookie }) => authorization || cookie);
  const { status, headers } = await get('/files.test/lent/out');
  assert.deepEqual([status, headers['set-cookie'], secretsSentTo(origin, '/admin')], [403, undefined, []]);
});

it('under host, the client gets a cookie that a redirect within the strategy sets', async () => {
  origin.status('/site/enter', 302, { location: '/site/inside', 'set-cookie': 'session=1; Path=/' });
  const { headers } = await stack.request('/files.test/site/enter');
  assert.equal(headers.location, '/files.test/site/inside');
  assert.deepEqual(headers['set-cookie'], ['session=1; Path=/files.test/site']);
});
