// Each way in which people log in must work straight against the origin, and then also after `cachew git setup`.
import assert from 'node:assert/strict';
import { appendFileSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { LFS_FILTER, serveLfs } from '../lfs/support.ts';
import { git } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { freePort } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { addSubmodule, createMachine } from './machine.ts';

const TOKEN = 't0k#en';
const IN_URL = encodeURIComponent(TOKEN);
const LOGINS = new Set([basic('ci', TOKEN), basic(TOKEN, ''), `Bearer ${TOKEN}`, basic('x-access-token', TOKEN)]);
const HELPER = `"!f() { echo username=ci; echo 'password=${TOKEN}'; }; f"`;
const MODES = { plain: [], helper: ['--helper'] };
const SSH_URL = 'git@127.0.0.1:acme/app.git';

let origin;
let stack;
let host;
let cacheUrl;
let app;
let binary;
let lfsFiles;
/** The system config that setup writes, by mode. */
const written = {};

async function start(findGit) {
  binary = await findGit();
  origin = await startGitOrigin({ tls: true });
  host = `127.0.0.1:${origin.port}`;
  const lfs = serveLfs(origin);
  origin.intercept = (request, response) => {
    // GitHub answers 401 to a token that has ended.
    if ([basic('ci', 'ended'), basic('ci', '')].includes(request.headers.authorization))
      return response.writeHead(401, { 'www-authenticate': 'Basic realm="git"' }).end();
    if (request.url.startsWith('/gated/') && request.headers['x-gate'] !== 'open') return response.writeHead(403).end();
    return lfs.handle(request, response);
  };
  app = await origin.create('acme/app.git', { commits: 1 });
  await origin.create('gated/app.git', { commits: 1 });
  lfsFiles = await lfs.create('acme/assets.git', [100]);
  const parent = await origin.create('acme/parent.git', { commits: 1 });
  await addSubmodule(parent, 'app', SSH_URL, await app.head());
  for (const name of ['app', 'assets', 'parent']) origin.readers.set(`acme/${name}.git`, LOGINS);
  stack = await startStack({ config: origin.block('', { name: host }) });
  // Under another name than the origin's, or curl would give it the origin's login in .netrc.
  cacheUrl = `http://localhost:${stack.port}`;
  for (const [mode, flags] of Object.entries(MODES))
    written[mode] = (await createMachine().setUp(cacheUrl, '--system', ...flags)).config('system');
}

/** Only with `trusting` can its git reach the origin, so without it a success came through the cache. */
function machineWith({ config = '', files = {} }, { mode = undefined, trusting = !mode } = {}) {
  const machine = createMachine({ binary });
  writeFileSync(machine.files.system, written[mode] ?? '');
  writeFileSync(machine.files.global, `${config}\n${trusting ? `[http]\nsslCAInfo = ${origin.caFile}\n` : ''}`);
  for (const [name, text] of Object.entries(files)) writeFileSync(join(machine.home, name), text, { mode: 0o700 });
  return machine;
}

const netrc = (password = TOKEN) => ({ '.netrc': `machine 127.0.0.1 login ci password ${password}\n` });
const rule = (login, from = `https://${host}/`) => `[url "https://${login}@${host}/"]\ninsteadOf = ${from}\n`;

const WAYS = {
  '.netrc': () => ({ files: netrc() }),
  '.netrc among other machines, with CRLF and quotes': () => ({
    files: {
      '.netrc': `# mine\r\nmachine a.test login a password b\r\nmachine 127.0.0.1\r\n\tlogin ci\r\n\tpassword "${TOKEN}"\r\n`,
    },
  }),
  'an ended token in .netrc, and a helper': () => ({
    files: netrc('ended'),
    config: `[credential]\nhelper = ${HELPER}`,
  }),
  'a token in an insteadOf rule': () => ({ config: rule(`ci:${IN_URL}`) }),
  'a token as the user of an insteadOf rule': () => ({ config: rule(IN_URL), userOnly: true }),
  "GitLab's rule, which has no slash at its end": () => ({
    config: `[url "https://ci:${IN_URL}@${host}"]\ninsteadOf = https://${host}`,
  }),
  'a token in a rule for SSH URLs': () => ({ config: rule(`ci:${IN_URL}`, 'git@127.0.0.1:'), url: SSH_URL }),
  'a user in a rule, and a stored password for each of two users': () => ({
    userOnly: true,
    config: `${rule('ci')}[credential]\nhelper = store`,
    files: { '.git-credentials': `https://other:ended@${host}\nhttps://ci:${IN_URL}@${host}\n` },
  }),
  'a helper for one path': () => ({
    config: `[credential "https://${host}/acme"]\nhelper =\nhelper = ${HELPER}\nuseHttpPath = true`,
  }),
  'a header in a file that only repositories include': () => ({
    config: '[includeIf "gitdir:**"]\npath = ~/token.config',
    files: { 'token.config': `[http "https://${host}/"]\nextraheader = "AUTHORIZATION: Bearer ${TOKEN}"\n` },
    gitOnly: true,
  }),
};

function describeWays(names) {
  for (const [name, describeWay] of Object.entries(WAYS).filter(([name]) => names.includes(name))) {
    it(`is cloned and restored through the cache with ${name}`, async () => {
      const { url = `https://${host}/acme/app.git`, gitOnly, userOnly, ...way } = describeWay();
      // Git 2.56 itself loses a user that has no password.
      for (const mode of [...(userOnly && binary ? [] : [undefined]), ...Object.keys(MODES)]) {
        const { cwd, stderr } = await machineWith(way, { mode }).clone(url);
        assert.ok(existsSync(join(cwd, 'file-0.txt')));
        assert.equal(/received a ready pack/.test(stderr), mode === 'helper', stderr);
      }
      if (gitOnly) return;
      const machine = machineWith(way, { trusting: false });
      const { code, stderr } = await machine.cachew([
        'git',
        'restore',
        '--wait',
        '--url',
        cacheUrl,
        `https://${host}/acme/app.git`,
        'restored',
      ]);
      assert.equal(code, 0, stderr);
      assert.match(stderr, /restored a snapshot/);
    });
  }
}

function describeLfs() {
  for (const mode of Object.keys(MODES)) {
    it(`gives the login to Git LFS and to submodules, and stores it nowhere [${mode}]`, async () => {
      for (const way of [{ files: netrc() }, { config: rule(`ci:${IN_URL}`) }]) {
        // Of two equal rules Git LFS takes the last, and so goes straight to the origin.
        const machine = machineWith(way, { mode, trusting: mode === 'plain' && 'config' in way });
        await machine.git(['config', '--global', `credential.https://${host}.helper`, 'store']);
        const assets = await machine.clone(`https://${host}/acme/assets.git`, [], { config: LFS_FILTER });
        assert.deepEqual(readFileSync(join(assets.cwd, lfsFiles[0].file)), lfsFiles[0].content);
        const parent = await machine.clone(`https://${host}/acme/parent.git`, ['--recurse-submodules']);
        assert.ok(existsSync(join(parent.cwd, 'app', 'file-0.txt')));
        assert.equal(existsSync(join(machine.home, '.git-credentials')), false);
      }
    });
  }
}

function describeOtherWays() {
  it("gives no other host's login, and says what it lacks", async () => {
    const machine = machineWith(
      {
        config: `[url "https://ci:${IN_URL}@elsewhere.test/"]\ninsteadOf = https://${host}/`,
        files: { '.netrc': `machine elsewhere.test login ci password ${TOKEN}\n` },
      },
      { mode: 'plain' },
    );
    const { requests } = await origin.count(() =>
      assert.rejects(machine.clone(`https://${host}/acme/app.git`), /found no HTTPS login/),
    );
    assert.deepEqual(
      requests.filter(({ headers }) => headers.authorization),
      [],
    );
  });

  it('pushes to the origin with the token of a rule, whether it came before setup or after', async () => {
    const path = 'acme/pushed.git';
    const repository = await origin.create(path, { commits: 1 });
    origin.readers.set(path, LOGINS);
    const cases = [
      [`https://${host}/${path}`, rule(`ci:${IN_URL}`), 'after'],
      [
        `https://${host}/${path}`,
        `[url "https://ci:${IN_URL}@${host}/acme/"]\ninsteadOf = https://${host}/acme/\n`,
        'after',
      ],
      [`https://${host}/${path}`, rule(IN_URL), 'after'],
      [`https://${host}/${path}`, rule(`ci:${IN_URL}`), 'before'],
      [`git@127.0.0.1:${path}`, rule(`ci:${IN_URL}`, 'git@127.0.0.1:'), 'before'],
    ];
    for (const [index, [url, config, when]] of cases.entries()) {
      const machine = machineWith({ config }, { mode: when === 'after' ? 'plain' : undefined, trusting: true });
      if (when === 'before') await machine.setUp(cacheUrl);
      assert.equal((machine.config('system') + machine.config()).split(IN_URL).length, 2, 'the token is not copied');
      const { cwd } = await machine.clone(url);
      await machine.git(['push', 'origin', `HEAD:refs/heads/case-${index}`], { cwd });
      await git(['rev-parse', '--verify', `case-${index}`], { cwd: repository.path });
    }
  });

  it('leaves a URL with a login in it to the origin, as GitLab gives its job token', async () => {
    await machineWith({}, { mode: 'plain', trusting: true }).clone(`https://ci:${IN_URL}@${host}/acme/app.git`);
  });

  it('sends any header through the remote helper, and without that leaves its URLs to the origin', async () => {
    const way = { config: `[http "https://${host}/gated/"]\nextraHeader = X-Gate: open` };
    const url = `https://${host}/gated/app.git`;
    await machineWith(way, { mode: 'helper' }).clone(url);
    const machine = machineWith(way);
    const { stdout } = await machine.cachew(['git', 'setup', '--url', cacheUrl]);
    assert.match(stdout, /gated\/ is left alone: only --helper can send its X-Gate header/);
    await machine.clone(url);
    assert.match(await machine.git(['ls-remote', '--get-url', `https://${host}/acme/app.git`]), /localhost/);
  });

  it('leaves alone an origin that git reaches by a cookie, a certificate or a rule for SSH', async () => {
    for (const [way, expected] of [
      [
        { config: '[http]\ncookieFile = ~/jar', files: { jar: '127.0.0.1\tFALSE\t/\tTRUE\t0\to\tsecret\n' } },
        `https://${host}/a`,
      ],
      [{ config: `[http "https://${host}"]\nsslCert = ~/me.pem` }, `https://${host}/a`],
      [{ config: `[url "git@127.0.0.1:"]\ninsteadOf = https://${host}/` }, 'git@127.0.0.1:a'],
    ]) {
      const machine = await machineWith(way).setUp(cacheUrl, '--system');
      assert.equal(await machine.git(['ls-remote', '--get-url', `https://${host}/a`]), expected);
    }
  });

  it('keeps the login through the remote helper when a later config drops all helpers, and warns without it', async () => {
    const way = {
      config: `[credential]\nhelper =\nhelper = store`,
      files: { '.git-credentials': `https://ci:${IN_URL}@${host}\n` },
    };
    await machineWith(way, { mode: 'helper' }).clone(`https://${host}/acme/app.git`);
    const { stderr } = await machineWith(way).cachew(['git', 'setup', '--url', cacheUrl, '--system']);
    assert.match(stderr, /empty credential.helper .* add --helper/);
  });

  describe('an SSH key as the only login', () => {
    /** Runs the command that a server would, and notes it. */
    function withSsh(options, config = '') {
      const script = `#!/bin/sh\nfor last; do :; done\necho "$last" >> "$HOME/ssh-calls"\ncd '${origin.root}' && exec sh -c "$last"\n`;
      const machine = machineWith({ config, files: { 'my ssh': script } }, options);
      machine.env.GIT_SSH_COMMAND = '"$HOME/my ssh" -i key';
      return Object.assign(machine, { calls: () => readFileSync(join(machine.home, 'ssh-calls'), 'utf8') });
    }

    it('is used by the remote helper where the cache refuses, and only there', async () => {
      const repository = await origin.create("acme/it's.git", { commits: 1 });
      origin.readers.set("acme/it's.git", LOGINS);
      const machine = withSsh({ mode: 'helper' });
      const { cwd } = await machine.clone("git@127.0.0.1:acme/it's.git");
      const pushed = await repository.commit();
      await machine.git(['pull', '-q'], { cwd });
      assert.equal(await machine.git(['rev-parse', 'HEAD'], { cwd }), pushed);
      await origin.create('open.git', { commits: 1 });
      assert.match((await machine.clone('git@127.0.0.1:open.git')).stderr, /received a ready pack/);
      assert.equal(machine.calls(), "git-upload-pack 'acme/it'\\''s.git'\n".repeat(2));
    });

    it("is used where a job's rule turns HTTPS URLs into SSH ones, and by Git LFS", async () => {
      const machine = withSsh(
        { mode: 'helper', trusting: true },
        `[url "git@127.0.0.1:"]\ninsteadOf = https://${host}/`,
      );
      const answer = {
        href: `https://${host}/acme/assets.git/info/lfs`,
        header: { Authorization: basic('ci', TOKEN) },
      };
      writeFileSync(
        join(machine.root, 'bin', 'git-lfs-authenticate'),
        `#!/bin/sh\necho '${JSON.stringify(answer)}'\n`,
        {
          mode: 0o700,
        },
      );
      const { cwd } = await machine.clone(`https://${host}/acme/assets.git`, [], { config: LFS_FILTER });
      assert.deepEqual(readFileSync(join(cwd, lfsFiles[0].file)), lfsFiles[0].content);
    });

    it('keeps a plain setup off SSH URLs, unless it is told otherwise', async () => {
      const machine = withSsh({});
      mkdirSync(join(machine.home, '.ssh'));
      appendFileSync(join(machine.home, '.ssh', 'id_ed25519'), '');
      await machine.setUp(cacheUrl);
      await machine.clone(SSH_URL);
      await machine.setUp(cacheUrl, '--ssh');
      await assert.rejects(machine.clone(SSH_URL), /with an SSH key, run .* --helper or --no-ssh/);
    });

    it('is used by restore', async () => {
      const { code, stderr } = await withSsh({ mode: 'plain' }).cachew([
        'git',
        'restore',
        '--url',
        cacheUrl,
        SSH_URL,
        scratch(),
      ]);
      assert.equal(code, 0, stderr);
    });
  });

  it("restores from the origin with a rule's token when the cache that setup named is down", async () => {
    const down = `http://localhost:${await freePort()}`;
    const machine = machineWith({ config: rule(`ci:${IN_URL}`) });
    writeFileSync(machine.files.system, written.plain.replaceAll(cacheUrl, down));
    const { code, stderr } = await machine.cachew([
      'git',
      'restore',
      '--url',
      down,
      `https://${host}/acme/app.git`,
      'app',
    ]);
    assert.equal(code, 0, stderr);
    assert.equal(await machine.git(['-C', 'app', 'config', 'remote.origin.url']), `https://${host}/acme/app.git`);
  });
}

/** Without `everyWay`, it leaves out the slowest tests. */
export function describeLogins({ findGit = async () => undefined, everyWay = false } = {}) {
  describe('logins after git setup', () => {
    before(() => start(findGit));
    after(async () => {
      await stack.close();
      origin.close();
    });
    describeWays(
      everyWay ? Object.keys(WAYS) : ['an ended token in .netrc, and a helper', 'a token in an insteadOf rule'],
    );
    if (everyWay) describeLfs();
    describeOtherWays();
  });
}
