/** Real origins of every protocol, whose contents change, behind Envoy and two replicas that share a Redis. */
import { randomBytes } from 'node:crypto';
import { sha256Hex } from '../../src/base/hash.ts';
import { serveLfs } from '../lfs/support.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic, startServer } from '../support/http.ts';
import { startRedis } from '../support/redis.ts';
import { makeImage, startRegistry } from '../support/registry.ts';
import { startStack } from '../support/stack.ts';
import { debianTool } from '../support/tools.ts';
import { startViews } from './views.ts';

/** Alice may read everything. Bob has a good login, and may read only what is public. */
export const LOGINS = { alice: basic('alice', 'alice-secret'), bob: basic('bob', 'bob-secret'), anonymous: undefined };

/** Every version that something has had at its origin. */
export class Truth {
  versions = [];
  /** The newest version that the origin surely has. A later one may be on its way in. */
  settled = -1;

  async change(version, publish = async () => {}) {
    this.versions.push(version);
    await publish();
    this.settled = this.versions.length - 1;
  }
}

export async function startWorld(random) {
  await debianTool('git-lfs', 'git-lfs');
  const [git, registry, redis] = await Promise.all([startGitOrigin(), startRegistry(), startRedis()]);
  const lfs = serveLfs(git);
  const size = () => random.pick([2000, 200_000, 1_500_000]);
  const truths = { git: {}, oci: {}, download: {} };
  const changes = [];
  const world = { git, registry, redis, lfs, truths, changes, lfsFiles: {}, idleObjects: [], sabotage: undefined };

  const files = await startServer(async (request, response) => {
    if (await world.sabotage?.(request, response, { verifiable: false })) return;
    const name = request.url.slice(1);
    if (name === 'private' && request.headers.authorization !== LOGINS.alice) return response.writeHead(401).end();
    const body = truths.download[name].versions.at(-1);
    const etag = `"${sha256Hex(body)}"`;
    if (request.headers['if-none-match'] === etag) return response.writeHead(304, { etag }).end();
    response
      .writeHead(200, { etag, 'content-length': body.length, 'content-type': 'application/octet-stream' })
      .end(body);
  });
  const views = await startViews(git, LOGINS.alice);
  world.views = views;
  changes.push(views.reuseName);
  git.intercept = async (request, response) => {
    if (await world.sabotage?.(request, response, { verifiable: true })) return true;
    views.route(request);
    return lfs.handle(request, response);
  };
  registry.intercept = async (request, response, forward) =>
    (await world.sabotage?.(request, response, { verifiable: true })) || forward();

  for (const name of ['public', 'private']) {
    const repository = await git.create(`${name}.git`, { commits: 2 });
    world.lfsFiles[name] = await lfs.create(`${name}-lfs.git`, [3000, 900_000]);
    const change = {
      async git() {
        if (random.chance(0.2)) await repository.git(['reset', '-q', '--hard', 'HEAD~1']);
        const tip = await repository.commit({ noise: randomBytes(random.pick([100, 300_000])) }, { publish: false });
        await truths.git[name].change(tip, repository.publish);
      },
      oci() {
        const image = makeImage({ layerSizes: [size()] });
        return truths.oci[name].change(image, () => registry.push(name, 'latest', image));
      },
      download: () => truths.download[name].change(randomBytes(size())),
    };
    for (const [protocol, makeChange] of Object.entries(change)) {
      truths[protocol][name] = new Truth();
      await makeChange();
      changes.push(makeChange);
    }
  }
  for (const name of ['private.git', 'private-lfs.git']) git.readers.set(name, new Set([LOGINS.alice]));
  registry.private.set('private', ['alice']);

  const config = `${git.block()}${registry.block()}origin "files.test" {\nurl = "${files.url}"\nhermit = true\n}
    ticket-secret = "one secret for both replicas"
    idle-timeout = "5s"
    cache memory { limit-mb = 2 }
    cache disk { limit-mb = 30 }
    ${redis.hcl()}`;
  const stack = await startStack({ config, replicas: 2 });
  return Object.assign(world, {
    stack,
    close: () => Promise.all([stack.close(), redis.stop(), registry.close(), git.close(), files.close()]),
  });
}
