/** The chart's own Envoy, as a gateway and a proxy, with each container's command as a process. */
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { after, before, it } from 'node:test';
import { issueLocalCertificate } from '../../src/envoy/certificates.ts';
import { renderChart } from '../deploy/helm.ts';
import { GITHUB, RELEASE } from '../deploy/helm-values.ts';
import { secretObject } from '../deploy/pod.ts';
import { startPods } from '../deploy/pods.ts';
import {
  assertCachedClone,
  door,
  itFailsClosed,
  itGuardsAdmin,
  newRepository,
  startOrigins,
} from '../deploy/proofs.ts';
import { clone, tryGit } from '../support/git.ts';
import { request } from '../support/http.ts';
import { eventually, scratch } from '../support/scratch.ts';

const VALUES = { origins: [GITHUB], proxy: { enabled: true }, tlsSecret: 'cachew-tls' };
let origins;
let pods;
let ports;
let programs;
let proxyCa;
let prefix;

async function newTlsSecret() {
  const { caFile, certFile, keyFile } = await issueLocalCertificate(scratch('tls'), ['127.0.0.1', 'localhost']);
  const texts = { 'tls.crt': readFileSync(certFile), 'tls.key': readFileSync(keyFile) };
  return { caFile, secret: secretObject('cachew-tls', texts) };
}

const prefixDoor = (caFile) => door({ origin: origins.secure, port: ports.tls, caFile, prefix: '/github' });
const proxyDoor = (host) => ({
  origin: origins.secure,
  url: (name) => `https://${host}/${name}`,
  git: () => ({ env: { GIT_SSL_CAINFO: proxyCa, HTTPS_PROXY: `http://127.0.0.1:${ports.http}` } }),
});

before(async () => {
  origins = await startOrigins();
  const { caFile, secret } = await newTlsSecret();
  pods = await startPods(await renderChart(VALUES, RELEASE), origins, 1, [secret]);
  proxyCa = await pods.makeCaSecret('build-cachew-proxy-ca');
  ({ ports, programs } = await pods.startEnvoy('build-cachew-envoy'));
  prefix = prefixDoor(caFile);
});

after(async () => {
  await pods?.close();
  origins?.close();
});

it('serves a cached clone by prefix, with TLS', () => assertCachedClone(prefix, 'large'));

it('serves a cached clone of an unchanged URL through the proxy', () =>
  assertCachedClone(proxyDoor('github.com'), 'large'));

itGuardsAdmin(
  () => prefix,
  () => pods.adminToken,
);

it('takes up a new host, its CA and a renewed certificate with no restart', async () => {
  const added = proxyDoor('git.test');
  const { name } = await newRepository(added);
  const lists = async () => (await tryGit(['ls-remote', added.url(name)], added.git())).code === 0;
  assert.equal(await lists(), false);

  const origin = { host: 'git.test', url: origins.secure.url, ca: readFileSync(origins.secure.caFile, 'utf8') };
  const renewed = await newTlsSecret();
  pods.update(await renderChart({ ...VALUES, origins: [GITHUB, origin] }, RELEASE), renewed.secret);
  await eventually(
    () => programs[1].stderr.includes('name constraints leave out git.test'),
    'the old CA to be refused',
  );
  await clone(`https://github.com/${name}`, [], added.git());

  const oldCa = proxyCa;
  proxyCa = await pods.makeCaSecret('build-cachew-proxy-ca');
  await eventually(lists, 'the new host');
  await assertCachedClone(added, 'small');

  prefix = prefixDoor(renewed.caFile);
  assert.equal((await prefix.ask('/_readiness')).status, 200);
  const handedOut = await request(`http://127.0.0.1:${ports.http}`, '/api/v1/proxy-ca.pem');
  assert.equal(handedOut.text.trim(), readFileSync(proxyCa, 'utf8'));
  const { env } = proxyDoor('github.com').git();
  await clone(`https://github.com/${name}`, [], { env: { ...env, GIT_SSL_CAINFO: oldCa } });
});

itFailsClosed(
  () => [prefix],
  () => pods.stopService(),
);
