/** What every package manager must do through the cache, by prefix and through the proxy, with a real registry behind. */
import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { request } from '../support/http.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { startFront } from './front.ts';

/** The variables that `cachew env` prints. */
export async function settingsOf(stack) {
  const { code, stdout, stderr } = await stack.cachew(['env', '--format', 'plain', '--directory', scratch('env')]);
  assert.equal(code, 0, stderr);
  return Object.fromEntries(
    stdout
      .trim()
      .split('\n')
      .map((line) => line.split(/=(.*)/, 2)),
  );
}

function describeWay(registry, servers, proxied) {
  const { strategy, path } = registry;
  const fronts = {};
  let stack;
  let env;

  before(async () => {
    for (const [name, server] of Object.entries({ ...servers, files: servers.open }))
      fronts[name] = await startFront(server.url, { host: `${name}.test` });
    const config = [
      ...Object.entries(fronts).map(([name, { url }]) => `origin "${name}.test" { url = "${url}" }`),
      `strategy ${strategy} "https://open.test${path}" { ${registry.hasFileHost ? 'files = ["https://files.test"]' : ''} }`,
      `strategy ${strategy} "https://closed.test${path}" {}`,
      proxied ? 'strategy proxy {}' : '',
    ];
    stack = await startStack({ config: config.join('\n') });
    env = await settingsOf(stack);
  });

  after(async () => {
    await stack?.close();
    for (const front of Object.values(fronts)) front.close();
  });

  const jobAt = (host, login) => ({ env, login, url: `${proxied ? 'https:/' : stack.url}/${host}.test${path}` });
  /** By prefix, only what `cachew env` printed says where the registry is. */
  const openJob = () => (proxied ? jobAt('open') : { env });
  const publish = (host, name, version) => registry.publish(servers[host], name, version, jobAt(host, 'ann:pw'));
  const isFileOf = (word, url) => registry.isFile(url) && url.replaceAll('_', '-').includes(word);
  const fileRequests = (word) =>
    Object.values(fronts).flatMap(({ requests }) => requests.filter(({ url }) => isFileOf(word, url)));
  const filesSent = (word) =>
    fileRequests(word).filter(({ method, status }) => method === 'GET' && status === 200).length;

  for (const [clientName, client] of Object.entries(registry.clients)) {
    describe(clientName, () => {
      const wordFor = (purpose) => `${clientName}-${proxied ? 'proxy' : 'prefix'}-${purpose}`;
      const word = wordFor('main');
      const name = registry.nameOf(word);
      let lock;

      it('ten installs at once take each file once', async () => {
        await publish('open', name, '1.0.0');
        const results = await Promise.all(Array.from({ length: 10 }, () => client.install(openJob(), name)));
        assert.deepEqual(new Set(results.map(({ version }) => version)), new Set(['1.0.0']));
        assert.equal(fileRequests(word).length, 1);
        [{ lock }] = results;
      });

      it('a second clean install asks the origin for no file', async () => {
        assert.equal((await client.install(openJob(), name)).version, '1.0.0');
        assert.equal(fileRequests(word).length, 1);
      });

      if (client.lockIsPortable !== undefined) {
        const portable = client.lockIsPortable || proxied;
        it(`its lock ${portable ? 'does not name' : 'names'} the cache`, async () => {
          assert.equal(lock.includes(`:${stack.port}`), !portable);
          if (proxied || !portable || client.needsPublicNames) return;
          assert.equal((await client.install({ env: {}, url: servers.open.url + path }, name, lock)).version, '1.0.0');
        });
      }

      it('sees a new version at once', async () => {
        const fresh = registry.nameOf(wordFor('new'));
        for (const version of ['1.0.0', '1.1.0']) {
          await publish('open', fresh, version);
          assert.equal((await client.install(openJob(), fresh)).version, version);
        }
      });

      it('a wrong byte is refused, and is not kept', async () => {
        const damaged = wordFor('damaged');
        await publish('open', registry.nameOf(damaged), '1.0.0');
        const front = registry.hasFileHost ? fronts.files : fronts.open;
        Object.assign(front, { damaged: 0, damages: (url) => isFileOf(damaged, url) });
        await assert.rejects(client.install(openJob(), registry.nameOf(damaged)));
        assert.ok(front.damaged > 0);
        await eventually(() =>
          stack
            .logs()
            .some((line) => JSON.stringify(line).includes('wrong-digest') && line.repository?.includes(damaged)),
        );
        front.damages = undefined;
        assert.equal((await client.install(openJob(), registry.nameOf(damaged))).version, '1.0.0');
      });

      it('a private package is fetched once for two logins, and reaches nobody else', async () => {
        const secret = wordFor('secret');
        await publish('closed', registry.nameOf(secret), '1.0.0');
        const install = (login, locked) => client.install(jobAt('closed', login), registry.nameOf(secret), locked);
        const first = await install('ann:pw');
        assert.equal((await install('bob:pw')).version, '1.0.0');
        assert.equal(filesSent(secret), 1);
        for (const login of [undefined, 'ann:wrong']) await assert.rejects(install(login, first.lock));
        assert.equal(filesSent(secret), 1);
      });

      it('a purge by its name erases the package', async () => {
        const { code, stdout, stderr } = await stack.cachew(['purge', name]);
        assert.equal(code, 0, stdout + stderr);
        await client.install(openJob(), name);
        assert.equal(filesSent(word), 2);
      });

      // These come last, since the cache obeys Retry-After and serves what it holds until then.
      for (const status of [503, 429]) {
        it(`installs from its lock while the registry answers ${status}`, async (t) => {
          const setOutage = (outage) => Object.values(fronts).map((front) => Object.assign(front, { outage }));
          t.after(() => setOutage(undefined));
          setOutage(status);
          assert.equal((await client.install(openJob(), name, lock)).version, '1.0.0');
          assert.equal(fileRequests(word).length, 2);
          const asked = await request(fronts.open.url, '/');
          assert.equal(asked.status, status);
        });
      }
    });
  }
}

export function describeRegistry(registry) {
  describe(`strategy ${registry.strategy}`, () => {
    const servers = { open: undefined, closed: undefined };
    before(async () => {
      servers.open = await registry.start(false);
      servers.closed = await registry.start(true);
    });
    after(() => Promise.all(Object.values(servers).map((server) => server?.close())));
    describe('by prefix', () => describeWay(registry, servers, false));
    describe('through the proxy', () => describeWay(registry, servers, true));
  });
}
