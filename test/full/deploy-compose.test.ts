import assert from 'node:assert/strict';
import { appendFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { parse } from 'yaml';
import { PINNED_VERSIONS } from '../../src/tools/pins.ts';
import { composeModel, composeProject } from '../deploy/compose.ts';
import { itCachesClones, itFailsOpen, itGuardsAdmin, itPassesDoctor, newRepository } from '../deploy/proofs.ts';
import { shipped, valuesOf } from '../deploy/site.ts';
import { assertJobVariables, itServesBySni } from '../deploy/sni.ts';
import { clone } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { request } from '../support/http.ts';
import { cachew, run } from '../support/process.ts';
import { eventually } from '../support/scratch.ts';
import { debianTool } from '../support/tools.ts';

describe('docker compose config', () => {
  let services;
  before(async () => ({ services } = await composeModel()));

  it('publishes only Envoy, and only on loopback', () => {
    const published = Object.entries(services).flatMap(([name, { ports = [] }]) =>
      ports.map(({ host_ip, target }) => `${name} ${host_ip}:${target}`),
    );
    assert.deepEqual(published, ['envoy 127.0.0.1:8443', 'envoy 127.0.0.1:8080']);
  });

  it('runs the versions that the tests run', () => {
    assert.equal(services.envoy.image, `envoyproxy/envoy:v${PINNED_VERSIONS.envoy}`);
    assert.equal(services.egress.image, services.envoy.image);
    assert.ok(shipped('Dockerfile').includes(`openpolicyagent/opa:${PINNED_VERSIONS.opa}-static`));
  });

  it('mounts in each container the folders that its scripts name', () => {
    const named = (text) => text.match(/\/var\/lib\/cachew[\w-]*|\/etc\/cachew/g) ?? [];
    const withScripts = (text) =>
      text +
      [...text.matchAll(/\/etc\/cachew\/([\w-]+\.sh)/g)].map(([, name]) =>
        withScripts(shipped(`envoy/compose/${name}`)),
      );
    for (const [name, { entrypoint, command, healthcheck, volumes }] of Object.entries(services)) {
      const mounted = volumes.map(({ target }) => target);
      for (const folder of named(withScripts(JSON.stringify([entrypoint, command, healthcheck]))))
        assert.ok(mounted.includes(folder), `${name} lacks ${folder}`);
    }
  });

  it("first mounts each volume on a folder that the image gives to the containers' user", () => {
    const [, owned] = /install -d -o 1000 -g 1000 -m 700 (.*)/.exec(shipped('Dockerfile'));
    const named = ({ volumes }) => volumes.filter(({ type }) => type === 'volume').map(({ target }) => target);
    assert.deepEqual(new Set([services.setup, services.cachew].flatMap(named)), new Set(owned.split(' ')));
    assert.deepEqual(new Set(Object.values(services).flatMap(named)), new Set(owned.split(' ')));
    const { job: _, ...own } = services;
    for (const { user } of Object.values(own)) assert.equal(user, '1000:1000');
  });

  it('lets Envoy reach the service, and only the service reach Redis', () => {
    const networks = ['envoy', 'cachew', 'redis'].map((name) => Object.keys(services[name].networks));
    assert.deepEqual(networks, [['default'], ['default', 'store'], ['store']]);
  });

  it("sends a job's listed hosts to the egress, by names that the cache itself does not see, and no further", () => {
    assert.deepEqual([services.job.links, Object.keys(services.job.networks)], [['egress:github.com'], ['jobs']]);
    assert.deepEqual(
      Object.keys(services).filter((name) => 'jobs' in (services[name].networks ?? {})),
      ['egress', 'job'],
    );
    assert.deepEqual(valuesOf(services, 'aliases'), []);
    assert.deepEqual(
      services.job.volumes.map(({ source }) => source),
      ['ca'],
    );
  });
});

describe("the compose file's services, as processes", () => {
  let origin;
  let project;
  const secret = (name) => project.read(`/var/lib/cachew-secrets/${name}`);
  const secrets = () => ['ticket-secret', 'admin-token', 'redis-password'].map(secret);
  before(async () => {
    origin = await startGitOrigin({ tls: true });
    project = await composeProject(origin);
    await project.up();
  });
  after(async () => {
    origin.close();
    await project?.down();
  });

  itCachesClones(() => project.way);
  itGuardsAdmin(
    () => project.way,
    () => secret('admin-token'),
  );
  itPassesDoctor(
    () => project.way,
    () => secret('admin-token'),
  );

  it('makes its own secrets, which only its user can read', () => {
    assert.equal(new Set(secrets().filter((value) => /^[0-9a-f]{64}$/.test(value))).size, 3);
    assert.equal(statSync(join(project.root, '/var/lib/cachew-secrets/admin-token')).mode & 0o077, 0);
  });

  it('stores entries in Redis, behind its password', async () => {
    const cli = await debianTool('redis-cli', 'redis-tools');
    const keys = async (env) => (await run(cli, ['-p', `${project.ports[6379]}`, 'keys', '*:entry:*'], { env })).stdout;
    assert.match(await keys({}), /NOAUTH/);
    await eventually(async () => (await keys({ REDISCLI_AUTH: secret('redis-password') })).includes('cachew:v1:entry'));
  });

  it("points Envoy at the service's host, which must be a host", async () => {
    const clusters = parse(project.read('/var/lib/cachew-envoy/envoy/clusters.json')).resources;
    assert.deepEqual(valuesOf(clusters.slice(0, 2), 'socket_address'), [
      { address: 'localhost', port_value: project.ports[9001] },
      { address: 'localhost', port_value: project.ports[9002] },
    ]);
    for (const host of ['', 'cachew:9001', 'http://cachew']) {
      const { code, stderr } = await cachew(['envoy-config', '--service-host', host], { cwd: project.root });
      assert.ok(code === 1 && stderr.includes('--service-host must be'), stderr);
    }
  });

  it('keeps its secrets, its CA and its entries through a restart', async () => {
    const kept = () => [...secrets(), project.read('/var/lib/cachew-envoy/tls/ca.pem')];
    const [earlier, { way }] = [kept(), project];
    const { name } = await newRepository(way, 'large');
    await clone(way.url(name), [], way.git());
    await project.down();
    await project.up();
    assert.deepEqual(kept(), earlier);
    assert.equal((await origin.count(() => clone(way.url(name), [], way.git()))).packs, 0);
  });

  itFailsOpen(
    () => [project.way],
    async () => assert.equal(await project.stop('cachew'), 0),
  );

  it('fails the health checks while the service is down', async () => {
    assert.deepEqual([await project.isHealthy('cachew'), await project.isHealthy('envoy')], [false, false]);
  });
});

describe("the compose file's egress, as processes", () => {
  let origin;
  let project;
  before(async () => {
    origin = await startGitOrigin({ tls: true });
    project = await composeProject(origin, undefined, { '# strategy proxy {}': 'strategy proxy {}' });
    await project.up('egress');
    await project.up();
  });
  after(async () => {
    origin.close();
    await project?.down();
  });

  itServesBySni(() => ({ origin, port: project.ports[443], env: project.environmentOf('job') }));

  it('gives a job of any user the files and variables of `cachew env`', async () => {
    const folder = join(project.root, '/var/lib/cachew-ca');
    assert.deepEqual(
      [folder, join(folder, 'bundle.pem')].map((path) => statSync(path).mode & 0o777),
      [0o755, 0o644],
    );
    await assertJobVariables(project.environmentOf('job'), folder);
  });

  it('is a proxy at its published port too, under the same CA', async () => {
    const { name } = await newRepository({ origin });
    const env = { ...project.environmentOf('job'), HTTPS_PROXY: `http://127.0.0.1:${project.ports[8080]}` };
    const cloneOnce = async () => (await origin.count(() => clone(`https://github.com/${name}`, [], { env }))).packs;
    assert.deepEqual([await cloneOnce(), await cloneOnce(), project.isRunning('envoy-config')], [1, 0, true]);
  });

  it('serves a host that is added to the config, at the proxy and the egress, with no restart', async () => {
    const { name } = await newRepository({ origin });
    appendFileSync(join(project.root, '/etc/cachew/cachew.hcl'), origin.block('', { name: 'added.test' }));
    const [proxy, caFile] = [`http://127.0.0.1:${project.ports[8080]}`, join(project.root, 'new-ca.pem')];
    const env = { GIT_SSL_CAINFO: caFile };
    await eventually(async () => {
      writeFileSync(caFile, (await request(proxy, '/api/v1/proxy-ca.pem')).text);
      return clone(`https://added.test/${name}`, [], { env: { ...env, HTTPS_PROXY: proxy } });
    });
    const egress = `added.test:${project.ports[443]}`;
    const config = { 'http.curloptResolve': `${egress}:127.0.0.1` };
    const { packs } = await origin.count(() =>
      eventually(() => clone(`https://${egress}/${name}`, [], { env, config })),
    );
    assert.equal(packs, 0);
  });
});
