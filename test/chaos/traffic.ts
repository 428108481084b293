/**
 * What clients do. Each kind gives true for a success that agrees with the origin, and false for a failure that the
 * client noticed. It throws for the one thing that must never happen: a success that is wrong, stale or leaked.
 */
import assert from 'node:assert/strict';
import { randomBytes, randomUUID } from 'node:crypto';
import { rmSync } from 'node:fs';
import { batchPost } from '../lfs/support.ts';
import { snapshotPath, unpack } from '../snapshots/support.ts';
import { fetchPost, git, tryGit, uploadPackPost, v2Body } from '../support/git.ts';
import { basic } from '../support/http.ts';
import { digestOf, pull } from '../support/registry.ts';
import { scratch } from '../support/scratch.ts';
import { LOGINS } from './world.ts';

const succeeded = (sending) =>
  sending.then(
    (answer) => (answer.status === 200 ? answer : undefined),
    () => undefined,
  );
const headersOf = (login) => (LOGINS[login] ? { authorization: LOGINS[login] } : {});

/** Call before the request. An old version is allowed only in an outage, with the label that says so. */
function expectation(truth) {
  const since = truth.settled;
  return (isIt, cacheStatus = '') => {
    const index = truth.versions.findLastIndex(isIt);
    assert.ok(index >= 0, 'WRONG: the origin never had this');
    const excused = cacheStatus.includes('origin-outage');
    assert.ok(index >= since || excused, `STALE: version ${index} after ${since} (${cacheStatus})`);
  };
}

async function gaveCommit(stack, name, id, authorization) {
  const post = fetchPost([`want ${id}`], authorization ? { authorization } : {});
  return (await succeeded(stack.request(`/test/${name}/git-upload-pack`, post)))?.body.includes('PACK') ?? false;
}

/** Every object that a clone or a snapshot brings, reachable or not. `undefined` if it failed. */
async function objectsOf(stack, name, authorization, random) {
  const cwd = scratch('chaos');
  try {
    if (random.chance(0.15)) {
      const archive = await succeeded(
        stack.request(snapshotPath(name), { headers: authorization ? { authorization } : {} }),
      );
      if (!archive) return undefined;
      await unpack(archive.body, cwd);
    } else {
      const config = { 'http.extraHeader': authorization ? `Authorization: ${authorization}` : '' };
      if ((await tryGit(['clone', '-q', '--bare', `${stack.url}/test/${name}`, cwd], { config })).code)
        return undefined;
    }
    return await git(['cat-file', '--batch-all-objects', '--batch-check=%(objectname)'], { cwd });
  } finally {
    rmSync(cwd, { recursive: true, force: true });
  }
}

export const TRAFFIC = {
  async git({ stack, truths }, name, login, random) {
    const expect = expectation(truths.git[name]);
    const cwd = scratch('chaos');
    const config = {
      'protocol.version': random.pick([0, 2]),
      'http.extraHeader': LOGINS[login] ? `Authorization: ${LOGINS[login]}` : '',
    };
    const flags = random.pick([[], ['--depth=1'], ['--depth=2'], ['--single-branch']]);
    const { code } = await tryGit(['clone', '-q', '--bare', ...flags, `${stack.url}/test/${name}.git`, cwd], {
      config,
    });
    if (code === 0) {
      const tip = await git(['rev-parse', 'HEAD'], { cwd });
      expect((version) => version === tip);
      await git(['fsck', '--full'], { cwd });
    }
    rmSync(cwd, { recursive: true, force: true });
    return code === 0;
  },

  /** `private` asks for the hidden commit by its id, and `public` for whatever the login may see. */
  async 'git with hidden refs'({ stack, views }, name, login, random) {
    if (name === 'private') return gaveCommit(stack, 'hiding.git', views.hidden, LOGINS[login]);
    const objects = await objectsOf(stack, 'hiding.git', LOGINS[login], random);
    if (objects) assert.ok(login === 'alice' || !objects.includes(views.hidden), 'LEAK: a hidden commit');
    return objects !== undefined;
  },

  /** The name's newest owner looks for what the earlier ones had there. */
  async 'git under a reused name'({ stack, views }, name, login, random) {
    if (name === 'private' && login !== 'alice') return false;
    const owner = views.owners.at(-1);
    const earlier = views.owners.slice(0, -1).map(({ commit }) => commit);
    assert.ok(!(await gaveCommit(stack, 'reused.git', earlier.at(-1), owner.login)), "LEAK: the last owner's commit");
    const objects = await objectsOf(stack, 'reused.git', owner.login, random);
    if (objects) assert.ok(!earlier.some((commit) => objects.includes(commit)), "LEAK: an earlier owner's commit");
    return objects !== undefined;
  },

  /** A listing that begins after the revocation races with one that began before it, under the same token. */
  async 'git with a revoked token'({ stack, git: origin }, name, login) {
    if (name === 'private' && login !== 'alice') return false;
    const authorization = basic('job', randomUUID());
    const post = uploadPackPost(v2Body('ls-refs', []), { authorization });
    const list = () => succeeded(stack.request('/test/private.git/git-upload-pack', post));
    const readers = origin.readers.get('private.git');
    readers.add(authorization);
    const listed = await list();
    const racing = [list(), list(), list()];
    await Promise.race(racing);
    readers.delete(authorization);
    assert.equal(await list(), undefined, 'LEAK: refs for a revoked token');
    await Promise.all(racing);
    return listed !== undefined;
  },

  async lfs({ stack, lfsFiles }, name, login, random) {
    const file = random.pick(lfsFiles[name]);
    const batch = await succeeded(
      stack.request(`/test/${name}-lfs.git/info/lfs/objects/batch`, batchPost([file], headersOf(login))),
    );
    // While the service is down, the batch answer is the origin's own, and its link does not lead through the cache.
    const path = batch && new RegExp(`"href":"${stack.url}([^"]+)"`).exec(batch.text)?.[1];
    const object = path && (await succeeded(stack.request(path)));
    if (!object?.cacheStatus) return false;
    assert.ok(object.body.equals(file.content), `WRONG: an LFS object (${object.cacheStatus})`);
    return true;
  },

  async oci({ stack, truths }, name, login) {
    const expect = expectation(truths.oci[name]);
    const get = (path) => succeeded(pull(stack, `/v2/registry.test/${name}/${path}`, { login: LOGINS[login] }));
    const manifest = await get('manifests/latest');
    if (!manifest) return false;
    expect(({ bytes }) => bytes.equals(manifest.body), manifest.cacheStatus);
    const [{ digest }] = JSON.parse(manifest.text).layers;
    const blob = await get(`blobs/${digest}`);
    if (blob) assert.equal(digestOf(blob.body), digest, `WRONG: a blob (${blob.cacheStatus})`);
    return blob !== undefined;
  },

  /** Knowing a private layer's digest must not be enough, under its own name or under a public one. */
  async 'oci by digest'({ stack, truths }, name, login, random) {
    const { digest } = truths.oci[name].versions[truths.oci[name].settled].layers[0];
    const under = name === 'private' && login !== 'alice' ? random.pick(['public', 'private']) : name;
    const blob = await succeeded(pull(stack, `/v2/registry.test/${under}/blobs/${digest}`, { login: LOGINS[login] }));
    if (blob) assert.equal(digestOf(blob.body), digest, `WRONG: a blob (${blob.cacheStatus})`);
    return blob !== undefined;
  },

  async download({ stack, truths }, name, login) {
    const expect = expectation(truths.download[name]);
    const file = await succeeded(stack.request(`/hermit/files.test/${name}`, { headers: headersOf(login) }));
    if (file) expect((bytes) => bytes.equals(file.body), file.cacheStatus);
    return file !== undefined;
  },

  /** One client has an object at a time. A change that failed may have been made or not, so it excuses either body. */
  async upload({ stack, idleObjects }, name, login, random) {
    if (name === 'private' && login !== 'alice') return false;
    const object = idleObjects.shift() ?? {
      path: `/api/v1/object/${name}/${randomUUID()}`,
      sent: new Set(),
      allowed: [],
    };
    const readAtEachHook = async () => {
      const answers = [];
      for (const _ of stack.replicas) answers.push(await succeeded(stack.request(object.path)));
      for (const { body, cacheStatus } of answers.filter(Boolean)) {
        const digest = digestOf(body);
        assert.ok(object.sent.has(digest), `WRONG: ${object.path} (${cacheStatus})`);
        assert.ok(object.allowed.includes(digest), `STALE: ${object.path} (${cacheStatus})`);
      }
      return answers.every(Boolean);
    };
    await readAtEachHook();
    if (random.chance(0.3) && (await succeeded(stack.request(object.path, { method: 'DELETE' })))) {
      object.allowed = [];
      await readAtEachHook();
    }
    const body = randomBytes(random.pick([2000, 400_000]));
    object.sent.add(digestOf(body));
    const stored = await succeeded(stack.request(object.path, { method: 'PUT', body }));
    object.allowed = [...(stored ? [] : object.allowed), digestOf(body)];
    const found = await readAtEachHook();
    idleObjects.push(object);
    return stored !== undefined && found;
  },
};
