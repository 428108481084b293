import assert from 'node:assert/strict';
import { appendFileSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { packagedFile } from '../../src/base/package.ts';
import { findOnPath } from '../../src/tools/programs.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic, startServer } from '../support/http.ts';
import { freePort, run } from '../support/process.ts';
import { startStack } from '../support/stack.ts';
import { describeCheckout } from './checkout.ts';
import { createMachine } from './machine.ts';

describeCheckout();

describe('cachew git setup', () => {
  const PRIVATE = 'https://git.test/acme/private.git';
  let origin;
  let other;
  let stack;

  before(async () => {
    [origin, other] = [await startGitOrigin(), await startGitOrigin()];
    await origin.create('acme/private.git', { commits: 1 });
    await other.create('acme/private.git', { commits: 1 });
    origin.readers.set(
      'acme/private.git',
      new Set([basic('ci', 'p:w d'), basic('x-access-token', 'bearer-token'), 'Bearer bearer-token']),
    );
    other.readers.set('acme/private.git', new Set());
    stack = await startStack({
      tls: true,
      config: origin.block() + other.block('', { name: 'other.test', alias: 'other' }),
    });
  });

  after(async () => {
    await stack.close();
    origin.close();
    other.close();
  });

  const urlsOf = async (machine, url) => {
    const cwd = machine.root;
    await machine.git(['init', '-q', '--bare', 'urls.git']);
    await machine.git(['-C', 'urls.git', 'config', 'remote.origin.url', url], { cwd });
    const get = (...flags) => machine.git(['-C', 'urls.git', 'remote', 'get-url', ...flags, 'origin']);
    return [await get(), await get('--push')];
  };

  it('rewrites fetches from each listed origin, in each spelling, and nothing else', async () => {
    const machine = await createMachine().setUp(stack.url);
    for (const host of ['git.test', 'other.test']) {
      for (const url of [`https://${host}/a/b.git`, `git@${host}:a/b.git`, `ssh://git@${host}/a/b.git`]) {
        assert.deepEqual(await urlsOf(machine, url), [`${stack.url}/git/${host}/a/b.git`, url]);
      }
    }
    for (const url of ['https://git.test.example.test/a.git', 'https://unlisted.test/a.git']) {
      assert.deepEqual(await urlsOf(machine, url), [url, url]);
    }
    await machine.setUp(stack.url, '--no-ssh', '--helper');
    assert.deepEqual(await urlsOf(machine, 'git@git.test:a.git'), ['git@git.test:a.git', 'git@git.test:a.git']);
    assert.equal((await urlsOf(machine, PRIVATE))[0], `cachew::${stack.url}/git/git.test/acme/private.git`);
  });

  for (const scope of ['global', 'system']) {
    it(`can be repeated, moved and undone, leaving the user's own ${scope} config as it was`, async () => {
      const machine = createMachine();
      const flags = scope === 'system' ? ['--system'] : [];
      const own = '# mine\n[user]\n\tname = Me\n[url "https://git.test/"]\n\tpushInsteadOf = https://git.test/\n';
      writeFileSync(machine.files[scope], own);
      await machine.setUp(stack.url, ...flags);
      const first = machine.config(scope);
      assert.equal(machine.config(scope === 'system' ? 'global' : 'system'), '');
      await machine.setUp(stack.url, ...flags);
      assert.equal(machine.config(scope), first);
      await machine.setUp(`http://localhost:${stack.port}/`, '--helper', ...flags);
      assert.doesNotMatch(machine.config(scope), /127\.0\.0\.1/);
      // Undoing needs no cache.
      await machine.setUp(`http://127.0.0.1:${await freePort()}`, '--undo', ...flags);
      assert.equal(machine.config(scope), own);
      assert.match((await machine.cachew(['git', 'setup', '--undo', ...flags])).stdout, /nothing to undo/);
    });
  }

  it("turns on parallel checkout with the helper, and leaves the user's own choice", async () => {
    const machine = createMachine();
    const workers = async () => (await machine.tryGit(['config', 'checkout.workers'])).stdout.trim();
    for (const [flags, expected] of [
      [[], ''],
      [['--helper'], '0'],
      [['--helper'], '0'],
    ]) {
      await machine.setUp(stack.url, ...flags);
      assert.equal(await workers(), expected);
    }
    await machine.git(['config', '--system', 'checkout.workers', '1']);
    await machine.setUp(stack.url, '--helper');
    assert.equal(await workers(), '1');
  });

  it('starts from no config file, and warns of a rule that beats its own', async () => {
    const machine = createMachine();
    rmSync(machine.files.global);
    writeFileSync(machine.files.system, '[url "git@git.test:"]\n\tinsteadOf = https://git.test/acme/\n');
    const { code, stderr } = await machine.cachew(['git', 'setup', '--url', stack.url]);
    assert.equal(code, 0);
    assert.match(stderr, /^cachew: warning: another insteadOf rule wins for https:\/\/git.test\/acme\/, .*\n$/);
  });

  it('has git trust a private authority, for the cache alone', async () => {
    await origin.create('public.git', { commits: 1 });
    const machine = await createMachine().setUp(stack.tlsUrl, '--helper', '--ca-file', stack.caFile);
    assert.match((await machine.clone('https://git.test/public.git')).stderr, /received a ready pack/);
    assert.equal((await machine.tryGit(['config', '--get-urlmatch', 'http.sslCAInfo', 'https://git.test/'])).code, 1);
  });

  it('changes nothing when it cannot finish', async () => {
    const bodies = [
      '<html>',
      '{}',
      '[{"host":"a\\nb","prefixes":["/git/a"]}]',
      '[{"host":"a.test","prefixes":["/../x"]}]',
      '[null]',
    ];
    const server = await startServer((incoming, response) => response.end(bodies[Number(incoming.url.split('/')[1])]));
    const machine = createMachine({ helperOnPath: false });
    const cases = [
      ...bodies.map((_, index) => [['--url', `${server.url}/${index}`], /not a list of origins/]),
      [['--url', `http://127.0.0.1:${await freePort()}`], /cannot reach http/],
      [['--url', `${stack.url}/elsewhere`], /answered with 404/],
      [['--url', stack.tlsUrl], /sslCAInfo/],
    ];
    try {
      for (const [args, message] of cases) {
        const { code, stderr } = await machine.cachew(['git', 'setup', ...args]);
        assert.deepEqual([code, machine.config()], [1, '']);
        assert.match(stderr, message);
      }
    } finally {
      server.close();
    }
    const gitAlone = createMachine({ helperOnPath: false, binary: await findOnPath('git') });
    const env = { PATH: join(gitAlone.root, 'bin') };
    const { stderr } = await gitAlone.cachew(['git', 'setup', '--url', stack.url, '--helper'], { env });
    assert.match(stderr, /git-remote-cachew is not on PATH/);
    assert.equal(gitAlone.config(), '');
  });

  it("uses the user's own helper for the origin, and tells it what worked and what did not", async () => {
    const machine = createMachine();
    const store = join(machine.home, '.git-credentials');
    appendFileSync(machine.files.global, '[credential]\n\thelper = store\n');
    await machine.setUp(stack.url);
    await assert.rejects(machine.clone(PRIVATE), /could not read Username for 'https:\/\/git.test'/);

    const askPass = join(machine.root, 'ask');
    writeFileSync(askPass, '#!/bin/sh\ncase "$1" in Username*git.test\\\'*) echo ci;; *) echo "p:w d";; esac\n', {
      mode: 0o755,
    });
    await machine.clone(PRIVATE, [], { env: { GIT_ASKPASS: askPass } });
    assert.equal(readFileSync(store, 'utf8'), 'https://ci:p%3aw%20d@git.test\n');
    await machine.clone('git@git.test:acme/private.git');

    origin.intercept = (_, response) => response.writeHead(401, { 'www-authenticate': 'Basic realm="git"' }).end();
    await assert.rejects(machine.clone(PRIVATE), /Authentication failed|HTTP 401/).finally(() => {
      origin.intercept = undefined;
    });
    assert.equal(readFileSync(store, 'utf8'), '');
  });

  it("hands a header's token to its own origin and repository alone, and to no store", async () => {
    const machine = createMachine();
    appendFileSync(machine.files.global, '[credential]\n\thelper = store\n');
    await machine.setUp(stack.url);
    const withHeader = (scope) => ({ config: { [`http.${scope}.extraHeader`]: 'Authorization: Bearer bearer-token' } });
    await machine.clone(PRIVATE, [], withHeader('https://git.test/acme'));
    await assert.rejects(machine.clone(PRIVATE, [], withHeader('https://git.test/ac')), /could not read Username/);
    for (const url of ['https://other.test/acme/private.git', 'https://git.test/../other.test/acme/private.git']) {
      await assert.rejects(machine.clone(url, [], withHeader('https://git.test/')));
    }
    assert.ok(other.requests.length >= 1);
    assert.deepEqual(
      other.requests.filter(({ headers }) => headers.authorization),
      [],
    );
    assert.equal(existsSync(join(machine.home, '.git-credentials')), false);
  });

  it('passes any scheme on to a git that takes it, and answers for no other host', async () => {
    const machine = await createMachine().setUp(stack.url);
    await machine.git(['config', '--global', 'http.https://git.test/.extraHeader', 'Authorization: Bearer abc']);
    const ask = async (host, path) => {
      const input = `capability[]=authtype\nprotocol=http\nhost=${host}\npath=${path}\n`;
      const program = packagedFile('dist/bin/git-credential-cachew.cjs');
      return (await run(process.execPath, [program, 'get'], { env: machine.env, cwd: machine.root, input })).stdout;
    };
    const cache = `127.0.0.1:${stack.port}`;
    assert.equal(
      await ask(cache, 'git/git.test/a.git'),
      'capability[]=authtype\nauthtype=Bearer\ncredential=abc\nephemeral=1\n',
    );
    assert.equal(await ask('elsewhere.test', 'git/git.test/a.git'), '');
    assert.equal(await ask(cache, 'git/git.test/../unlisted.test/a.git'), '');
    assert.equal(await ask(cache, 'git/git.test.evil.test/a.git'), '');
  });
});
