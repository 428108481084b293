// Two replicas, started and stopped around the file that imports them. Hooks run on one and streams on the other, so each figure adds up both.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { after, before } from 'node:test';
import { splitRoles } from '../fleet/support.ts';
import { clone, fetchPost } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { startRedis } from '../support/redis.ts';
import { startRegistry } from '../support/registry.ts';
import { startStack } from '../support/stack.ts';
import { statusWhen } from './support.ts';

const NAMES = ['git', 'down', 'limited', 'stale', 'pausing'];
const POLICY = `package cachew.authz
allow := true
team := "infra" if {
  net.cidr_contains("127.0.0.7/32", input.remote_addr)
} else := 5 if {
  input.headers["x-team"] == "number"
} else := input.headers["x-team"]
`;
export const origins = {};
let redis;
export let registry;
export let stack;

before(async () => {
  for (const name of NAMES) origins[name] = await startGitOrigin();
  [redis, registry] = await Promise.all([startRedis(), startRegistry({ auth: 'none' })]);
  const config = `ticket-secret = "shared"
    stale-if-error = "1h"
    ${NAMES.map((name) => origins[name].block('', { name: `${name}.test`, alias: `to-${name}` })).join('')}
    ${registry.block()}
    strategy oci { tag-max-age = "1h" }
    strategy git {
      mirror = "never"
      repository "*/kept-refs" { refs-max-age = "1h" }
      repository "*/mirrored" { mirror = "always" }
    }
    opa { policy-file = "./policy.rego" }
    cache disk {}
    ${redis.hcl()}`;
  stack = await startStack({ config, files: { 'policy.rego': POLICY }, replicas: 2, editEnvoy: splitRoles });
  await statusWhen(stack, {}, ({ replicas }) => replicas.length === 2);
});

after(async () => {
  await stack?.close();
  await Promise.all([redis?.stop(), registry?.close(), ...Object.values(origins).map((origin) => origin.close())]);
});

export async function create(name, sizeBytes = 1000, host = 'git') {
  const source = await origins[host].create(`${name}.git`, { commits: 1 });
  const tip = await source.commit({ file: randomBytes(sizeBytes) });
  const [repository, path] = [`${host}.test/${name}`, `/to-${host}/${name}.git`];
  const settled = (requests) =>
    statusWhen(stack, { repository }, ({ totals, fills }) => totals.requests >= requests && fills.length === 0);
  return {
    source,
    repository,
    settled,
    clone: (flags = []) => clone(stack.url + path, flags),
    fetchTip: (...lines) => stack.request(`${path}/git-upload-pack`, fetchPost([`want ${tip}`, ...lines])),
  };
}

export const failAll = (count, attempt) => Promise.all(Array.from({ length: count }, () => assert.rejects(attempt())));
export const rowOf = (report, name) => report.origins.find(({ origin }) => origin === name);
