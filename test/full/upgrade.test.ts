// What release 0.1.0 stored and configured, used by today's code.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { createMachine } from '../client/machine.ts';
import { cloneHasContent, serveLfs } from '../lfs/support.ts';
import { buildMirror, mirrorOn } from '../mirror/support.ts';
import { statusWhen } from '../operations/support.ts';
import { RESTORED, restoreWith, snapshotPath } from '../snapshots/support.ts';
import { cleanUpAfter, MB } from '../store/replica.ts';
import { clone, git } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { mustRun } from '../support/process.ts';
import { startRedis } from '../support/redis.ts';
import { makeIndex, skopeoPull, startRegistry } from '../support/registry.ts';
import { startS3 } from '../support/s3.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { debianTool } from '../support/tools.ts';
import { asReleased, buildReleased, commandIn, installOver } from '../upgrade/released.ts';

const SECRET = 'ticket-secret = "a secret for the tests"\n';
let installed;

before(async () => {
  [installed] = await Promise.all([buildReleased(), debianTool('git-lfs', 'git-lfs')]);
});

describe('uploaded objects', () => {
  const bodies = { empty: Buffer.alloc(0), small: randomBytes(1000), large: randomBytes(9 * MB) };
  const pathOf = (key) => `/api/v1/object/builds/${key}`;

  for (const tiers of [['disk'], ['redis'], ['s3'], ['redis', 's3']]) {
    it(`in ${tiers.join(' and ')} open whole, and those that were replaced or deleted stay so`, async (test) => {
      const using = cleanUpAfter(test);
      const redis = tiers.includes('redis') ? await using(startRedis()) : undefined;
      const s3 = tiers.includes('s3') ? await using(startS3()) : undefined;
      const caches = [redis?.hcl(s3 ? 'max-object-mb = 1' : ''), s3?.hcl()].join('');
      const stack = await using(startStack({ config: SECRET + (caches || 'cache disk {}') }));
      const etags = {};
      const put = async (key, body) => {
        const answer = await stack.request(pathOf(key), { method: 'PUT', body, headers: { 'x-commit': 'abc' } });
        assert.equal(answer.status, 200);
        etags[key] = answer.headers.etag;
      };
      const upload = async () => {
        for (const key of ['small', 'deleted']) await put(key, 'older');
        for (const [key, body] of Object.entries(bodies)) await put(key, body);
        assert.equal((await stack.request(pathOf('deleted'), { method: 'DELETE' })).status, 200);
      };
      await asReleased(installed, stack, upload, async () => redis?.client.flushall());

      for (const [key, body] of Object.entries(bodies)) {
        const { status, headers, body: got } = await stack.request(pathOf(key));
        assert.deepEqual([status, headers.etag, headers['x-commit'], body.equals(got)], [200, etags[key], 'abc', true]);
      }
      assert.equal((await stack.request(pathOf('deleted'))).status, 404);
      assert.equal((await stack.request('/api/v1/namespaces')).text.trim(), '["builds"]');
      const counted = { disk: 3, redis: s3 ? 2 : 3 }[tiers[0]];
      if (counted)
        await statusWhen(stack, {}, ({ shares }) => shares[0]?.entries === counted && shares[0].share === 'objects');
      await put('small', 'newer');
      assert.equal((await stack.request(pathOf('small'))).text, 'newer');
    });
  }
});

// Last, since it replaces the released build with today's.
describe('state and git configs', () => {
  const CLONES = [0, 2].flatMap((version) =>
    [[], ['--depth=1'], ['--depth=2'], ['--single-branch'], ['--filter=blob:none', '--no-checkout']].map((flags) => ({
      version,
      flags,
    })),
  );
  const machines = {};
  let origin;
  let registry;
  let stack;
  let lfs;
  let lfsFiles;
  let mirrored;
  let snapshot;
  let mirror;

  const urlOf = (name) => `${stack.url}/test/${name}`;
  const packsFor = async (work) => (await origin.count(work)).packs;
  const pullImage = () => skopeoPull(`127.0.0.1:${stack.port}/registry.test/acme/app:v1`, { flags: ['--all'] });
  async function cloneEveryWay() {
    for (const { version, flags } of CLONES)
      await git(['fsck', '--connectivity-only'], {
        cwd: await clone(urlOf('packs/app.git'), flags, { config: { 'protocol.version': version } }),
      });
  }

  /** The login is stored for the origin's own name, so only the cache's credential helper can find it. */
  async function setUpMachine(...flags) {
    const machine = createMachine({ helperOnPath: false });
    symlinkSync(join(installed, 'dist/cli/git-remote-cachew.js'), join(machine.root, 'bin/git-remote-cachew'));
    writeFileSync(join(machine.home, '.git-credentials'), 'https://ci:secret@git.test\n');
    await machine.git(['config', '--global', 'credential.helper', 'store']);
    const earlier = machine.config();
    const args = [commandIn(installed), 'git', 'setup', '--url', stack.url, ...flags];
    await mustRun(process.execPath, args, { env: machine.env });
    assert.ok(machine.config().includes(join(installed, 'dist/')));
    return { ...machine, earlier };
  }

  before(async () => {
    [origin, registry] = await Promise.all([startGitOrigin(), startRegistry()]);
    lfs = serveLfs(origin);
    lfsFiles = await lfs.create('packs/lfs.git', [3000, 400_000]);
    for (const name of ['packs/app.git', 'packs/ready.git', 'packs/private.git', 'mirrored.git']) {
      mirrored = await origin.create(name, { commits: 4 });
      await mirrored.tag('old', 'HEAD~2');
      await mirrored.git(['branch', 'other', 'HEAD~1']);
      await mirrored.publish();
    }
    origin.readers.set('packs/private.git', new Set([basic('ci', 'secret')]));
    await registry.push('acme/app', 'v1', makeIndex());
    const strategies =
      'strategy git {\nmirror = "always"\nrepository "git.test/packs/*" { mirror = "never" }\n}\nstrategy oci {}';
    stack = await startStack({ config: origin.block() + registry.block() + strategies });

    await asReleased(installed, stack, async () => {
      assert.ok((await packsFor(cloneEveryWay)) >= CLONES.length / 2);
      assert.ok(await cloneHasContent(urlOf('packs/lfs.git'), lfsFiles));
      await pullImage();
      mirror = await buildMirror(stack, 'mirrored.git');
      snapshot = await stack.request(snapshotPath('mirrored.git'));
      assert.equal(snapshot.status, 200);
      machines.plain = await setUpMachine();
      machines.helper = await setUpMachine('--helper');
      await machines.plain.clone('https://git.test/packs/private.git');
      for (const name of ['ready', 'private']) await machines.helper.clone(`https://git.test/packs/${name}.git`);
    });
    installOver(installed);
    assert.equal(lfs.downloads.splice(0).length, lfsFiles.length);
    assert.ok(registry.drain().some((line) => line.startsWith('GET')));
  });

  after(() => Promise.all([stack?.close(), origin?.close(), registry?.close()]));

  it('entries with no protocol recorded are counted under their own', async () => {
    const { shares } = await statusWhen(stack, {}, (report) => report.shares.some(({ tier }) => tier === 'disk'));
    const entries = Object.fromEntries(
      shares.filter(({ tier }) => tier === 'disk').map((row) => [row.share, row.entries]),
    );
    assert.deepEqual([entries.lfs, entries.oci], [2, 9]);
    assert.ok(entries.git > CLONES.length / 2 && entries.records > 9);
    assert.equal(entries.other, undefined);
  });

  it('packs are hits', async () => assert.equal(await packsFor(cloneEveryWay), 0));

  it('LFS objects are hits', async () => {
    assert.ok(await cloneHasContent(urlOf('packs/lfs.git'), lfsFiles));
    assert.deepEqual(lfs.downloads, []);
  });

  it('an image costs a HEAD for each part once, and then only one for its tag', async () => {
    await pullImage();
    assert.deepEqual(
      registry.drain().filter((line) => !line.startsWith('HEAD')),
      [],
    );
    await pullImage();
    assert.deepEqual(registry.drain(), ['HEAD /v2/acme/app/manifests/v1']);
  });

  it('the snapshot is served as it was, and restores', async () => {
    const packs = await packsFor(async () => {
      const { headers, body } = await stack.request(snapshotPath('mirrored.git'));
      assert.deepEqual([headers.etag, body.equals(snapshot.body)], [snapshot.headers.etag, true]);
      assert.match((await restoreWith(createMachine(), stack.url, 'mirrored.git')).stderr, RESTORED);
    });
    assert.equal(packs, 0);
  });

  it('the mirror makes new packs, and follows a push', async () => {
    assert.equal(await packsFor(() => clone(urlOf('mirrored.git'), ['--depth=3'])), 0);
    const tip = await mirrored.commit({ pushed: 'later' });
    assert.equal(await git(['rev-parse', 'HEAD'], { cwd: await clone(urlOf('mirrored.git')) }), tip);
    assert.equal(mirrorOn(stack, 'mirrored.git').builtAtMs, mirror.builtAtMs);
  });

  it('the config with --helper gets the ready pack that was made before', async () => {
    assert.equal(await packsFor(() => machines.helper.clone('https://git.test/packs/ready.git')), 0);
    const line = await eventually(() => stack.logs().find(({ path }) => /ready.git.*ready-pack/.test(path)));
    assert.deepEqual([line.status, line.result], [200, 'hit']);
  });

  for (const name of ['plain', 'helper']) {
    it(`the ${name} config finds the origin's login, and today's command undoes it`, async () => {
      const machine = machines[name];
      // Git may have stored the login under the cache's name too.
      writeFileSync(join(machine.home, '.git-credentials'), 'https://ci:secret@git.test\n');
      const { packs, requests } = await origin.count(() => machine.clone('https://git.test/packs/private.git'));
      assert.equal(packs, 0);
      assert.ok(requests.some(({ headers }) => headers.authorization === basic('ci', 'secret')));
      assert.equal((await machine.cachew(['git', 'setup', '--undo'])).code, 0);
      assert.equal(machine.config(), machine.earlier);
    });
  }
});
