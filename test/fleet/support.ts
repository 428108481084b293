import { randomBytes } from 'node:crypto';
import { deferred } from '../../src/base/async.ts';
import { cleanUpAfter, LOCAL } from '../store/replica.ts';
import { fetchPost } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { startRedis } from '../support/redis.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

/** Real Envoy in front of replicas that share a real Redis, and an origin with one repository too large for the hook. */
export async function startFleet(test, { caches = undefined, more = '', sizeBytes = 1_500_000, ...options } = {}) {
  const using = cleanUpAfter(test);
  const [origin, redis] = [await using(startGitOrigin()), await using(startRedis())];
  const repository = await origin.create('acme/app.git');
  const noise = randomBytes(sizeBytes);
  const tip = await repository.commit({ 'noise.bin': noise });
  const shared = (await caches?.(redis, using)) ?? LOCAL + redis.hcl();
  const config = `ticket-secret = "one secret for all the replicas"\n${origin.block()}strategy git {}\n${shared}${more}`;
  const stack = await using(startStack({ config, replicas: 3, ...options }));
  const packPath = '/test/acme/app.git/git-upload-pack';
  return {
    origin,
    redis,
    stack,
    repository,
    tip,
    /** A file that no compression changes, so its bytes can be searched for. */
    noise,
    url: `${stack.url}/test/acme/app.git`,
    /** The pack alone, with no refs asked for first. */
    fetchPack: (headers = {}) => stack.request(packPath, fetchPost([`want ${tip}`], headers)),
    /** Without the record of what is public, which is kept as an upload is. */
    async sharedEntries() {
      const records = await redis.keysHolding(Buffer.from('"uploaded":true'));
      return (await redis.client.keys('*:entry:*')).filter((key) => !records.includes(key)).length;
    },
    /** The one replica that has streamed the repository so far. */
    owner: () => eventually(() => stack.replicas.find(({ output }) => output.includes('"via":"stream"'))),
  };
}

/** Has Envoy take a replica out when it fails readiness, as a mesh does. */
export function checkHealth(bootstrap): void {
  const [hook, stream] = bootstrap.static_resources.clusters;
  const often = { timeout: '10s', interval: '0.1s', no_traffic_interval: '0.1s' };
  const check = { ...often, unhealthy_threshold: 1, healthy_threshold: 1 };
  hook.health_checks = [{ ...check, grpc_health_check: {} }];
  stream.health_checks = [{ ...check, http_health_check: { path: '/_readiness' } }];
}

/** Sends every hook call to the first replica, and every re-routed request to one of the others. */
export function splitRoles({ static_resources: { clusters } }): void {
  const [hooks, streams] = clusters.map((cluster) => cluster.load_assignment.endpoints[0].lb_endpoints);
  hooks.splice(1);
  streams.shift();
}

/** Holds the origin's next pack after its first 500 kB. */
export function holdPack(origin) {
  const [reached, released] = [deferred(), deferred()];
  origin.transform = async function* (chunks) {
    let sent = 0;
    for await (const chunk of chunks) {
      yield chunk;
      sent += chunk.length;
      if (sent < 500_000) continue;
      origin.transform = undefined;
      reached.resolve();
      await released.promise;
    }
  };
  return { reached: reached.promise, release: released.resolve };
}
