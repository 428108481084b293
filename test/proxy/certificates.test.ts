import assert from 'node:assert/strict';
import { X509Certificate } from 'node:crypto';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { parseConfig } from '../../src/config/load.ts';
import { issueHostCertificates, keepRenewed } from '../../src/envoy/host-certificates.ts';
import { DAY_MS } from '../../src/envoy/x509.ts';
import { servedHosts } from '../../src/origin/served-hosts.ts';
import { startOrigin } from '../downloads/support.ts';
import { request } from '../support/http.ts';
import { cachew, mustRun } from '../support/process.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { debianTool } from '../support/tools.ts';
import { CLIENTS, describeStolenKey } from './stolen-key.ts';
import { secureTunnel, viaProxy } from './support.ts';

const warnings = [];
const log = { warn: (_, text) => warnings.push(text), error: (fields) => assert.fail(fields.error) };
const configIn = (directory, text) => parseConfig(text, join(directory, 'cachew.hcl'), {}).config;
const listing = (...hosts) =>
  `${hosts.map((host) => `origin "${host}" {}\n`).join('')}unlisted-origins = "deny"\nstrategy proxy {}`;
const leafOf = ({ state }, host) =>
  JSON.parse(readFileSync(join(state, 'proxy/hosts', `${host}.json`), 'utf8')).resources[0].tls_certificate
    .certificate_chain.inline_string;

let openssl;
let origin;
before(async () => {
  [openssl, origin] = [await debianTool('openssl', 'openssl'), await startOrigin()];
  origin.file('/file', 'content');
});
after(() => origin.close());

async function verifies(ca, leaf) {
  const file = join(scratch(), 'ca.pem');
  writeFileSync(file, ca);
  return mustRun(openssl, ['verify', '-x509_strict', '-purpose', 'sslserver', '-CAfile', file], { input: leaf }).then(
    () => true,
    () => false,
  );
}

it('serves the listed hosts, and those that a strategy names or would fetch from', () => {
  const served = (text) =>
    servedHosts(configIn('/', text))
      .flatMap(({ authorities }) => authorities)
      .filter((each) => !/(com|io):80$/.test(each));
  assert.deepEqual(served('strategy git {}'), []);
  assert.deepEqual(served('strategy proxy {}'), ['github.com:443', 'docker.io:443', 'registry-1.docker.io:443']);
  assert.deepEqual(served('strategy proxy {}\nunlisted-origins = "deny"'), []);
  const strategies = 'strategy host "https://a.test:8443/x" {}\nstrategy host "http://b.test" {}\nproxy {}';
  assert.deepEqual(served(strategies), ['a.test:8443', 'b.test:80']);
});

describeStolenKey(['curl', 'git', 'node', 'python'].map((name) => [name, CLIENTS[name]]));

it("keeps its key when the list grows: a client's old copy holds for the old hosts alone, until cachew env runs again", async () => {
  const directory = scratch();
  const [small, large] = [listing('a.test'), listing('a.test', 'b.test')].map((text) => configIn(directory, text));
  const old = await issueHostCertificates(small, log);
  assert.deepEqual([await issueHostCertificates(small, log), warnings], [old, []]);
  const grown = await issueHostCertificates(large, log);
  assert.match(warnings.pop(), /refuses b\.test$/);
  const holds = (ca) => Promise.all(['a.test', 'b.test'].map((host) => verifies(ca, leafOf(large, host))));
  assert.deepEqual(
    [await holds(old), await holds(grown)],
    [
      [true, false],
      [true, true],
    ],
  );

  const bundle = join(directory, 'bundle.pem');
  for (const ca of [old, grown]) {
    writeFileSync(join(directory, 'ca.pem'), ca);
    const args = ['env', '--ca-file', join(directory, 'ca.pem'), '--directory', directory];
    assert.equal((await cachew(args, { env: { SSL_CERT_FILE: bundle } })).code, 0);
  }
  assert.ok(!readFileSync(bundle, 'utf8').includes(old.trim()));
  assert.deepEqual(await holds(readFileSync(bundle, 'utf8')), [true, true]);

  const folder = join(large.state, 'proxy');
  for (const name of ['ca-key.pem', ...readdirSync(join(folder, 'hosts')).map((each) => `hosts/${each}`)])
    assert.equal(statSync(join(folder, name)).mode & 0o077, 0, name);
});

it('renews a leaf on its hourly check, a month after it was made', async (t) => {
  const config = configIn(scratch(), listing('a.test'));
  const issuedAgo = async (days) => {
    writeFileSync(join(config.state, 'proxy/hosts/a.test.json'), 'damaged');
    await issueHostCertificates(config, log, Date.now() - days * DAY_MS);
    return leafOf(config, 'a.test');
  };
  await issueHostCertificates(config, log);
  const young = await issuedAgo(28);
  await issueHostCertificates(config, log);
  assert.equal(leafOf(config, 'a.test'), young);

  const due = await issuedAgo(31);
  t.mock.timers.enable({ apis: ['setInterval'] });
  keepRenewed({ config, log });
  t.mock.timers.tick(DAY_MS / 24);
  await eventually(() => leafOf(config, 'a.test') !== due);
  assert.ok(Date.parse(new X509Certificate(leafOf(config, 'a.test')).validTo) > Date.now() + 88 * DAY_MS);
});

describe("with the operator's CA", () => {
  const folder = scratch('ca');
  const at = (name) => join(folder, name);
  const given = (cert, key) =>
    `strategy git {}\nstrategy proxy {\n ca-cert-file = "${at(cert)}"\n ca-key-file = "${at(key)}"\n}\n`;
  const listed = () => `origin "files.test" { url = "${origin.url}" }\n`;
  let stack;

  before(async () => {
    const make = (name, more) =>
      mustRun(openssl, [
        'req',
        '-x509',
        '-nodes',
        '-utf8',
        '-subj',
        `/O=Acmé, Inc./CN=${name}`,
        '-keyout',
        at(`${name}.key`),
        '-out',
        at(`${name}.pem`),
        '-days',
        '400',
        ...more,
      ]);
    await make('root', ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-384']);
    const signed = ['-newkey', 'rsa:2048', '-CA', at('root.pem'), '-CAkey', at('root.key')];
    await make('issuing', [...signed, '-addext', 'nameConstraints=critical,permitted;DNS:files.test']);
    await make('leaf', [...signed, '-addext', 'basicConstraints=CA:FALSE']);
    const pkcs1 = await mustRun(openssl, ['rsa', '-traditional', '-in', at('issuing.key')]);
    await mustRun(openssl, [
      'pkey',
      '-aes128',
      '-passout',
      'pass:word',
      '-in',
      at('issuing.key'),
      '-out',
      at('locked.key'),
    ]);
    // One file for all, as saved on Windows.
    const all = [pkcs1, readFileSync(at('issuing.pem')), readFileSync(at('root.pem'))].join('\n');
    writeFileSync(at('all.pem'), `\ufeff${all.replaceAll('\n', '\r\n')}`);
    stack = await startStack({ config: listed() + given('all.pem', 'all.pem') });
  });
  after(() => stack?.close());

  it('signs with an RSA intermediate, and hands out its root and no key', async () => {
    assert.equal((await viaProxy(stack, 'https://files.test/file')).text, 'content');
    const { text } = await stack.request('/api/v1/proxy-ca.pem');
    assert.equal(text.replaceAll('\r', ''), readFileSync(at('root.pem'), 'utf8'));
  });

  it('has Envoy take up a renewed leaf with no restart, and cuts no tunnel', async () => {
    const { config } = stack.service;
    const open = await secureTunnel(stack, 'files.test');
    const first = open.getPeerCertificate().serialNumber;
    writeFileSync(join(config.state, 'proxy/hosts/files.test.json'), '');
    await issueHostCertificates(config, log);
    await eventually(async () => {
      const socket = await secureTunnel(stack, 'files.test');
      const { serialNumber } = socket.getPeerCertificate();
      socket.destroy();
      return serialNumber !== first;
    });
    const held = { agent: undefined, createConnection: () => open, headers: { host: 'files.test' } };
    assert.equal((await request('http://127.0.0.1', '/file', held)).text, 'content');
  });

  it('names what is wrong with one that cannot be used', async () => {
    const cases = [
      [given('issuing.pem', 'root.key'), /key is not that of/],
      [given('leaf.pem', 'leaf.key'), /is not a CA's/],
      [given('issuing.pem', 'locked.key'), /needs a passphrase/],
      [given('root.key', 'root.key'), /holds no PEM certificate/],
      [given('none.pem', 'root.key'), /no such file/],
      [`${given('issuing.pem', 'issuing.key')}origin "other.test" {}`, /name constraints leave out other\.test$/],
    ];
    for (const [text, cause] of cases)
      await assert.rejects(issueHostCertificates(configIn(scratch(), listed() + text), log), cause);
    const config = configIn(scratch(), listed() + given('issuing.pem', 'issuing.key'));
    await assert.rejects(issueHostCertificates(config, log, Date.now() + 500 * DAY_MS), /it ended on/);
    assert.throws(() => configIn('/', 'strategy proxy { ca-cert-file = "a" }'), /needs both/);
    writeFileSync(at('cachew.hcl'), cases[0][0]);
    assert.match((await cachew(['check', '--config', at('cachew.hcl')])).stderr, cases[0][1]);
  });
});
