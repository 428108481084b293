/** A warm `npm ci` beside Verdaccio as a proxy, and what rewriting a large index costs the service and its other clients. */
import assert from 'node:assert/strict';
import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { MIB } from '../src/base/units.ts';
import { startFront } from '../test/packages/front.ts';
import { npmProject, startVerdaccio } from '../test/packages/registries/npm.ts';
import { bodyOf, hashOf, startStandIn } from '../test/packages/support.ts';
import { mustRun, residentMb } from '../test/support/process.ts';
import { startStack } from '../test/support/stack.ts';
import { figure, median, report, seconds, settleDisk, sideBySide } from './support/measure.ts';
import { publishPackages } from './support/npm.ts';

const PACKAGES = 500;
const DELAY_MS = 40;
const ROUNDS = 7;
const INDEX_BYTES = 50 * MIB;

const registry = await startStandIn();
const origin = await startFront(registry.url, { delayMs: DELAY_MS });
const prefix = `/127.0.0.1:${origin.port}`;

async function compareInstalls() {
  const manifest = await publishPackages(registry, origin.url, PACKAGES);
  const stack = await startStack({ quiet: true, config: `strategy npm "${origin.url}" {}` });
  const verdaccio = await startVerdaccio({ uplink: origin.url });
  const samples = {};
  const asked = {};

  /** Makes a lock file, which warms that way in. Each timed run then has an empty npm cache. */
  async function contender(name, url, env = {}) {
    const first = npmProject({ env, url }, manifest);
    await mustRun('npm', ['install'], first);
    const lock = readFileSync(join(first.cwd, 'package-lock.json'));
    [samples[name], asked[name]] = [[], 0];
    return async () => {
      const project = npmProject({ env, url }, { ...manifest, 'package-lock.json': lock });
      settleDisk();
      const before = origin.requests.length;
      samples[name].push(await seconds(() => mustRun('npm', ['ci'], project)));
      asked[name] += origin.requests.length - before;
      assert.equal(readdirSync(join(project.cwd, 'node_modules')).length, PACKAGES + 1);
      rmSync(project.cwd, { recursive: true });
      return samples[name].at(-1);
    };
  }

  try {
    const took = await sideBySide(ROUNDS, {
      cache: await contender('cache', stack.url + prefix),
      verdaccio: await contender('verdaccio', verdaccio.url),
      direct: await contender('direct', origin.url),
      bare: await contender('bare', stack.url + prefix, { npm_config_omit_lockfile_registry_resolved: 'true' }),
    });
    const spread = (name) =>
      `${figure(took[name])} s (${figure(Math.min(...samples[name]))} to ${figure(Math.max(...samples[name]))})`;
    const from = `${spread('cache')} against ${spread('verdaccio')}; with no cache ${spread('direct')}`;
    report(`warm npm ci of ${PACKAGES} packages, against Verdaccio`, took.verdaccio / took.cache, 'times as fast', {
      atLeast: 1,
      from,
    });
    report('its requests to the origin', asked.cache / ROUNDS, 'a run', {
      atMost: 0,
      from: `Verdaccio made ${figure(asked.verdaccio / ROUNDS)}`,
    });
    report('the same from a lock with no URLs', took.verdaccio / took.bare, 'times as fast', {
      from: `${spread('bare')}, and ${figure(asked.bare / ROUNDS)} revalidations a run`,
    });
  } finally {
    await Promise.all([stack.close(), verdaccio.close()]);
  }
}

function repeated(entryFor, separator) {
  const count = Math.ceil(INDEX_BYTES / entryFor(0).length);
  return Array.from({ length: count }, (_, index) => entryFor(index)).join(separator);
}

const sha256Of = (index) => hashOf('sha256', String(index));
const dependencies = Object.fromEntries(Array.from({ length: 40 }, (_, index) => [`dependency-${index}`, '^1.2.3']));

/** Each has the shape of its kind's large real ones, and links to `/large/`. */
const LARGE_INDEXES = {
  npm: () => {
    const dist = (index) => ({
      tarball: `${origin.url}/large/-/large-1.0.${index}.tgz`,
      integrity: `sha512-${hashOf('sha512', String(index), 'base64')}`,
    });
    const version = (index) =>
      `"1.0.${index}":${JSON.stringify({ name: 'large', description: 'Über', dependencies, dist: dist(index) })}`;
    return ['/large', 'application/json', `{"name":"large","versions":{${repeated(version, ',')}}}`];
  },
  pypi: () => {
    const link = (index) => {
      const file = `large-1.0.${index}-cp312-cp312-manylinux_2_17_x86_64.whl`;
      return `<a href="${origin.url}/large/${sha256Of(-index)}/${file}#sha256=${sha256Of(index)}" data-requires-python="&gt;=3.9">${file}</a><br>`;
    };
    return ['/simple/large/', 'text/html', `<html><body>${repeated(link, '\n')}</body></html>`];
  },
  helm: () => {
    const version = (index) => `  - annotations:
      images: |
${'        - name: large\n          image: registry.example.com/acme/large:1.2.3-debian-12-r4\n'.repeat(4)}    apiVersion: v2
    created: "2024-01-01T00:00:00Z"
    description: ${'A chart that installs a large application. '.repeat(4)}
    digest: ${sha256Of(index)}
    keywords:\n${'    - keyword\n'.repeat(6)}    name: large
    urls:
    - ${origin.url}/large/large-1.0.${index}.tgz
    version: 1.0.${index}`;
    return ['/index.yaml', 'text/yaml', `apiVersion: v1\nentries:\n  large:\n${repeated(version, '\n')}\n`];
  },
};

async function rewriteLargeIndex(kind) {
  const [path, type, text] = LARGE_INDEXES[kind]();
  registry.serve(path, gzipSync(text), { 'content-type': type, 'content-encoding': 'gzip' });
  registry.serve('/small/file', 'bytes', { 'cache-control': 'max-age=3600' });
  const stack = await startStack({
    quiet: true,
    config: `strategy ${kind} "${origin.url}" {}\nstrategy host "${origin.url}/small" {}`,
  });
  const hitsUntil = async (done) => {
    const waitsMs = [];
    while (!done(waitsMs)) {
      waitsMs.push(
        1000 *
          (await seconds(async () => assert.match((await stack.request(`${prefix}/small/file`)).cacheStatus, /; hit/))),
      );
      await sleep(5);
    }
    return waitsMs;
  };
  try {
    await stack.request(`${prefix}/small/file`);
    const idle = await hitsUntil(({ length }) => length === 200);
    let answer;
    const fetchIndex = async () => {
      answer = await stack.request(prefix + path, { headers: { 'accept-encoding': 'gzip' } });
    };
    const [took, busy] = await Promise.all([seconds(fetchIndex), hitsUntil(() => answer)]);
    const rewritten = String(bodyOf(answer));
    assert.ok(
      rewritten.length > INDEX_BYTES * 0.8 &&
        rewritten.includes(stack.url) &&
        !rewritten.includes(`${origin.url}/large/`),
    );
    const from = `it took ${figure(took)} s, and ${figure(await seconds(fetchIndex))} s once held`;
    report(`${kind}: peak memory with an index of 50 MB`, residentMb(stack.service.pid), 'MB', { atMost: 400, from });
    report(`${kind}: the slowest of ${busy.length} other hits meanwhile`, Math.max(...busy), 'ms', {
      from: `median ${figure(median(busy))} ms; when idle, ${figure(median(idle))} ms and at most ${figure(Math.max(...idle))}`,
    });
  } finally {
    await stack.close();
  }
}

try {
  for (const kind of Object.keys(LARGE_INDEXES)) await rewriteLargeIndex(kind);
  await compareInstalls();
} finally {
  origin.close();
  registry.close();
}
