// One `cachew up`, whose Envoy follows the config too. Three clones stay under way through every reload of this file.
import assert from 'node:assert/strict';
import { X509Certificate } from 'node:crypto';
import { copyFileSync, mkdirSync, readFileSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { Agent } from 'node:https';
import { join } from 'node:path';
import { after, before, it } from 'node:test';
import { issueLocalCertificate } from '../../src/envoy/certificates.ts';
import { newKeyPem, selfSigned } from '../../src/envoy/x509.ts';
import { createLarge, heldClone, packsOf, REFS, RELOADED } from '../service/reload-support.ts';
import { clone } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { open, request } from '../support/http.ts';
import { CLI, freePort, launch, mustRun } from '../support/process.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { nextReload, saveFile } from '../support/stack.ts';

const directory = scratch('up');
const at = (name) => join(directory, name);
const ownCa = scratch('ca');
let origin;
let other;
let program;
let url;
let tlsUrl;
let base;
let held;
let agent;
let firstSocket;

const reloading = (change) => nextReload(() => program.stderr, change);
const hangUp = () => program.child.kill('SIGHUP');
const configWith = (more, proxy = '') => `${base}${more}\nstrategy proxy {\n${proxy}\n}\n`;
const save = (text) => reloading(() => saveFile(at('cachew.hcl'), text));
const otherBlock = () => `origin "other.test" {\n alias = "other"\n url = "${other.url}"\n ca-file = "other.pem"\n}\n`;
const overTls = () => ({ config: { 'http.sslCAInfo': join(ownCa, 'ca.pem') } });
const problems = async () => JSON.parse((await request(url, '/admin/status')).text).problems;

async function throughProxy() {
  const file = join(scratch(), 'ca.pem');
  writeFileSync(file, (await request(url, '/api/v1/proxy-ca.pem')).text);
  return { env: { HTTPS_PROXY: url, GIT_SSL_CAINFO: file } };
}

/** As the kubelet renews a Secret. */
function swapSecret({ certFile, keyFile }) {
  const version = `..${crypto.randomUUID()}`;
  mkdirSync(at(`tls/${version}`), { recursive: true });
  copyFileSync(certFile, at(`tls/${version}/tls.crt`));
  copyFileSync(keyFile, at(`tls/${version}/tls.key`));
  symlinkSync(version, at('tls/..data_tmp'));
  renameSync(at('tls/..data_tmp'), at('tls/..data'));
}

async function socketOf(options) {
  const response = await open(tlsUrl, '/_liveness', { ca: readFileSync(join(ownCa, 'ca.pem')), ...options });
  const { socket } = response;
  const { serialNumber } = socket.getPeerCertificate();
  await response.toArray();
  return { socket, serialNumber };
}

const newCertificate = () => issueLocalCertificate(ownCa, ['127.0.0.1']);
const serialOf = (file) => new X509Certificate(readFileSync(file)).serialNumber;

before(async () => {
  [origin, other] = [await startGitOrigin(), await startGitOrigin({ tls: true })];
  const names = ['plain.git', 'tls.git', 'proxy.git'];
  await Promise.all([other.create('app.git'), ...names.map((name) => createLarge(origin, name))]);
  const [port, tlsPort] = [await freePort(), await freePort()];
  [url, tlsUrl] = [`http://127.0.0.1:${port}`, `https://127.0.0.1:${tlsPort}`];
  swapSecret(await newCertificate());
  for (const name of ['tls.crt', 'tls.key']) symlinkSync(`..data/${name}`, at(`tls/${name}`));
  copyFileSync(other.caFile, at('other.pem'));
  base = `${origin.block()}strategy git {}\nunlisted-origins = "deny"\nbind = "127.0.0.1:${port}"
    tls {\n bind = "127.0.0.1:${tlsPort}"\n cert-file = "tls/tls.crt"\n key-file = "tls/tls.key"\n}\n`;
  writeFileSync(at('cachew.hcl'), configWith(''));
  program = launch(process.execPath, [CLI, 'up', '--config', at('cachew.hcl')]);
  await eventually(() => program.ended || program.stdout.includes('ready at'));
  assert.ok(!program.ended, program.stderr);
  held = [
    await heldClone(origin, `${url}/test/plain.git`),
    await heldClone(origin, `${tlsUrl}/test/tls.git`, overTls()),
    await heldClone(origin, 'https://git.test/proxy.git', await throughProxy()),
  ];
  agent = new Agent({ keepAlive: true });
  firstSocket = (await socketOf({ agent })).socket;
});

after(async () => {
  for (const server of [origin, other]) server.close();
  agent?.destroy();
  await program.stop('SIGTERM');
});

it('a new origin gets its prefix, its route in Envoy, and a place in the proxy and its CA', async () => {
  assert.equal((await request(url, `/other/app.git/${REFS}`)).status, 404);
  assert.equal((await save(configWith(otherBlock()))).msg, RELOADED);
  await clone(`${url}/other/app.git`);
  await clone('https://other.test/app.git', [], await throughProxy());
  assert.equal(packsOf(other, 'app.git'), 1);
  await request(url, '/page', { headers: { host: 'other.test' } });
  await eventually(() => /"path":"\/page".*"via":"forward"/.test(program.stderr));
  const { origins } = JSON.parse((await request(url, '/admin/status')).text);
  assert.deepEqual(origins.map(({ origin }) => origin).sort(), ['git.test', 'other.test']);
});

it("a swapped Secret renews the listener's certificate", async () => {
  const files = await newCertificate();
  assert.equal((await reloading(() => swapSecret(files))).msg, RELOADED);
  await eventually(async () => (await socketOf()).serialNumber === serialOf(files.certFile));
});

it('a certificate that Node or Envoy refuses leaves the old one, until it is mended', async () => {
  const { serialNumber } = await socketOf();
  const files = await newCertificate();
  saveFile(files.keyFile, newKeyPem());
  assert.match((await reloading(() => swapSecret(files))).error, /cert-file and key-file cannot be used/);
  const weak = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:secp256k1', '-nodes', '-subj', '/CN=weak'];
  await mustRun('openssl', ['req', '-x509', ...weak, '-keyout', files.keyFile, '-out', files.certFile]);
  assert.match((await reloading(() => swapSecret(files))).error, /^Envoy refuses the config that is made from it: \S/);
  assert.equal((await socketOf()).serialNumber, serialNumber);
  assert.match((await problems())[0].text, /the last good one stays in force: Envoy refuses/);

  const mended = await newCertificate();
  assert.equal((await reloading(() => swapSecret(mended))).msg, RELOADED);
  await eventually(async () => (await socketOf()).serialNumber === serialOf(mended.certFile));
  assert.deepEqual(await problems(), []);
});

it("an origin's new ca-file holds for the service and for Envoy, on connections that they had open", async () => {
  const statuses = async () => [
    (await request(url, `/other/app.git/${REFS}`)).status,
    (await request(url, '/app.git/HEAD', { headers: { host: 'other.test' } })).status,
  ];
  assert.deepEqual(await statuses(), [200, 200]);
  await reloading(() => copyFileSync(join(ownCa, 'ca.pem'), at('other.pem')));
  const { result, requests } = await other.count(statuses);
  assert.deepEqual([result, requests], [[502, 503], []]);
});

it('no reload so far has closed a connection', async () => {
  assert.equal((await socketOf({ agent })).socket, firstSocket);
});

it("the proxy takes the operator's CA, and stops serving an origin that is removed", async () => {
  const key = newKeyPem();
  writeFileSync(at('ca.key'), key);
  writeFileSync(at('ca.crt'), await selfSigned('given', key, [], Date.now()));
  const given = 'ca-cert-file = "ca.crt"\nca-key-file = "ca.key"';
  assert.equal((await save(configWith('on-failure = "deny"', given))).msg, RELOADED);
  const options = await throughProxy();
  assert.equal(readFileSync(options.env.GIT_SSL_CAINFO, 'utf8').trim(), readFileSync(at('ca.crt'), 'utf8'));
  await origin.create('small.git');
  await clone('https://git.test/small.git', [], options);
  const { requests } = await other.count(async () => {
    await assert.rejects(clone('https://other.test/app.git', [], options), /403/);
    await assert.rejects(clone(`${url}/other/app.git`), /not found/);
  });
  assert.deepEqual(requests, []);
});

it('SIGHUP reloads, and a port that has changed is named and left as it was', async () => {
  assert.equal((await reloading(hangUp)).msg, RELOADED);
  const moved = base.replace(/bind = "127.0.0.1:\d+"/g, 'bind = "127.0.0.1:0"');
  assert.equal((await save(moved)).msg, RELOADED);
  const restart = (await problems()).find(({ topic }) => topic === 'restart');
  assert.match(restart.text, /only a restart applies the change to bind, bind in tls$/);
  await assert.rejects(clone('https://git.test/small.git', [], { env: { HTTPS_PROXY: url } }), /CONNECT|tunnel/);
});

it('the clones that began before all that finish, and the origin sent each pack once', async () => {
  const joining = clone(`${url}/test/plain.git`);
  await eventually(async () =>
    JSON.parse((await request(url, '/admin/status')).text).fills.some(({ readers }) => readers > 1),
  );
  await Promise.all([joining, ...held.map(({ finish }) => finish())]);
  await clone(`${tlsUrl}/test/proxy.git`, [], overTls());
  assert.deepEqual(
    ['plain.git', 'tls.git', 'proxy.git'].map((name) => packsOf(origin, name)),
    [1, 1, 1],
  );
  assert.doesNotMatch(program.stderr, /Envoy ended|_readiness/);
});
