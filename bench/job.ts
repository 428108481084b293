// Whole CI jobs, with the origins far away: a depth-1 checkout with submodules, an image pull and a package install.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { addSubmodule } from '../test/client/machine.ts';
import { npmProject } from '../test/packages/registries/npm.ts';
import { startStandIn } from '../test/packages/support.ts';
import { git } from '../test/support/git.ts';
import { startGitOrigin } from '../test/support/git-origin.ts';
import { mustRun } from '../test/support/process.ts';
import { digestOf, makeImage, skopeo, startRegistry } from '../test/support/registry.ts';
import { scratch } from '../test/support/scratch.ts';
import { startStack } from '../test/support/stack.ts';
import { createLink } from './support/link.ts';
import { cpuUsOf, figure, median, report, seconds, settleDisk } from './support/measure.ts';
import { publishPackages } from './support/npm.ts';
import { benchRepository } from './support/repository.ts';

const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 3);
const AT_ONCE = 16;
const SUBMODULES = 3;
const LAYER_MB = [60, 30, 10];
const PACKAGES = 100;

const link = createLink({ roundTripMs: 40, bytesPerSecond: 50e6 });
const origins = {
  git: await startGitOrigin(),
  images: await startRegistry({ auth: 'none' }),
  npm: await startStandIn(),
};
const far = {};
for (const [name, { url }] of Object.entries(origins)) far[name] = await link.to(url);

async function makeRepositories() {
  const { path } = await benchRepository(join(origins.git.root, 'acme/app.git'));
  const work = scratch('work');
  await git(['clone', '-q', '--shared', path, work]);
  const inWork = (args) => git(args, { cwd: work });
  const commit = async () => {
    await inWork(['add', '.gitmodules']);
    await inWork(['commit', '-q', '-m', 'Add a library']);
  };
  for (let index = 0; index < SUBMODULES; index++) {
    const library = await origins.git.create(`acme/library-${index}.git`);
    const files = Array.from({ length: 50 }, (_, file) => [`source-${file}`, randomBytes(5000).toString('hex')]);
    const id = await library.commit(Object.fromEntries(files));
    await addSubmodule({ work, git: inWork, commit }, `library-${index}`, `../library-${index}.git`, id);
  }
  await inWork(['push', '-q', 'origin', 'HEAD']);
}

await makeRepositories();
const image = await origins.images.push('acme/base', 'v1', makeImage({ layerSizes: LAYER_MB.map((mb) => mb * 1e6) }));
const manifest = await publishPackages(origins.npm, far.npm, PACKAGES);
const locker = npmProject({ env: {}, url: far.npm }, manifest);
await mustRun('npm', ['install'], locker);
const lock = readFileSync(join(locker.cwd, 'package-lock.json'), 'utf8');

/** Each gives the folder that it has filled, once it has checked it. */
const STEPS = {
  async checkout(urls) {
    const cwd = scratch('checkout');
    const flags = ['-q', '--depth=1', '--recurse-submodules', '--shallow-submodules'];
    await git(['clone', ...flags, `${urls.git}/acme/app.git`, cwd]);
    assert.ok(existsSync(join(cwd, `library-${SUBMODULES - 1}/source-0`)));
    return cwd;
  },
  async image(urls) {
    const cwd = scratch('image');
    await skopeo([
      'copy',
      '-q',
      '--src-tls-verify=false',
      `docker://${new URL(urls.images).host}/acme/base:v1`,
      `dir:${cwd}`,
    ]);
    assert.equal(digestOf(readFileSync(join(cwd, 'manifest.json'))), image.digest);
    return cwd;
  },
  async packages(urls) {
    const project = npmProject(
      { env: {}, url: urls.npm },
      { ...manifest, 'package-lock.json': lock.replaceAll(far.npm, urls.npm) },
    );
    await mustRun('npm', ['ci'], project);
    assert.equal(readdirSync(join(project.cwd, 'node_modules')).length, PACKAGES + 1);
    return project.cwd;
  },
};

const originRequests = () => Object.values(origins).reduce((sum, { requests }) => sum + requests.length, 0);

async function runJobs(count, urls, pids = []) {
  settleDisk();
  const cpu = () => pids.reduce((sum, pid) => sum + cpuUsOf(pid) / 1e6, 0);
  const before = { requests: originRequests(), bytes: link.bytes, cpu: cpu() };
  const folders = [];
  const took = Object.fromEntries(Object.keys(STEPS).map((name) => [name, []]));
  const job = async () => {
    for (const [name, step] of Object.entries(STEPS))
      took[name].push(await seconds(async () => folders.push(await step(urls))));
  };
  const all = await seconds(() => Promise.all(Array.from({ length: count }, job)));
  const costs = {
    requests: originRequests() - before.requests,
    mb: (link.bytes - before.bytes) / 1e6,
    cpu: cpu() - before.cpu,
  };
  for (const folder of folders) rmSync(folder, { recursive: true });
  return { all, ...costs, ...Object.fromEntries(Object.entries(took).map(([name, times]) => [name, median(times)])) };
}

async function coldThenWarm(count) {
  const config = `origin "git.test" {\n alias = "test"\n url = "${far.git}"\n}
origin "registry.test" { url = "${far.images}" }
strategy git {}
strategy oci { default-registry = "registry.test" }
strategy npm "${far.npm}" {}`;
  const stack = await startStack({ config, quiet: true });
  const urls = { git: `${stack.url}/test`, images: stack.url, npm: `${stack.url}/${new URL(far.npm).host}` };
  const pids = [stack.service.pid, stack.envoy.pid];
  try {
    const [cold, warm] = [await runJobs(count, urls, pids), await runJobs(count, urls, pids)];
    assert.ok(warm.mb < 1, `warm jobs took ${warm.mb} MB from the origins`);
    return { cold, warm };
  } finally {
    await stack.close();
    rmSync(stack.directory, { recursive: true });
  }
}

try {
  for (const count of [AT_ONCE, 1]) {
    const rounds = [];
    for (let round = 0; round < ROUNDS; round++)
      rounds.push({ direct: await runJobs(count, far), ...(await coldThenWarm(count)) });
    const of = (way, field) => median(rounds.map((round) => round[way][field]));
    for (const way of ['direct', 'cold', 'warm']) {
      const steps = Object.keys(STEPS).map((name) => `${name} ${figure(of(way, name))} s`);
      const sent = `${of(way, 'requests')} requests and ${figure(of(way, 'mb'))} MB at the origins`;
      const cpu = way === 'direct' ? '' : `; the service and Envoy took ${figure(of(way, 'cpu'))} CPU-seconds`;
      report(`${count} at once, ${way}`, of('direct', 'all') / of(way, 'all'), 'times as fast as direct', {
        from: `${figure(of(way, 'all'))} s; the median job's ${steps.join(', ')}; ${sent}${cpu}`,
      });
    }
  }
} finally {
  link.close();
  await Promise.all(Object.values(origins).map((origin) => origin.close()));
}
