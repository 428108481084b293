import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { deferred } from '../../src/base/async.ts';
import { clone, git } from '../support/git.ts';

export const REFS = 'info/refs?service=git-upload-pack';
export const RELOADED = 'reloaded the config';

export async function createLarge(origin, name) {
  return (await origin.create(name, { commits: 0 })).commit({ random: randomBytes(1_500_000) });
}

/** Starts a clone, and resolves once the origin is holding its pack half sent. `finish` lets it go, and checks it. */
export async function heldClone(origin, url, options = {}) {
  const [reached, gate] = [deferred(), deferred()];
  const earlier = origin.transform;
  origin.transform = async function* (chunks) {
    let sent = 0;
    for await (const chunk of chunks) {
      yield chunk;
      sent += chunk.length;
      if (sent < 500_000) continue;
      reached.resolve();
      await gate.promise;
    }
  };
  const cloning = clone(url, [], options);
  await Promise.race([reached.promise, cloning.then(() => assert.fail('the pack was not held'))]);
  origin.transform = earlier;
  return {
    async finish() {
      gate.resolve();
      await git(['fsck'], { cwd: await cloning });
    },
  };
}

export const packsOf = (origin, name) => origin.requests.filter(({ url, pack }) => pack && url.includes(name)).length;
