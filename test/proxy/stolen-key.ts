/** What the key of a CA that the cache made is worth to someone who has it, client by client. */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { parseConfig } from '../../src/config/load.ts';
import { issueHostCertificates } from '../../src/envoy/host-certificates.ts';
import { DAY_MS, issueLeaf, readAuthority } from '../../src/envoy/x509.ts';
import { findOnPath } from '../../src/tools/programs.ts';
import { tryGit } from '../support/git.ts';
import { cachew, run } from '../support/process.ts';
import { skopeo } from '../support/registry.ts';
import { scratch } from '../support/scratch.ts';
import { condaTool, debianTool } from '../support/tools.ts';

const JAVA =
  'class Get { public static void main(String[] a) throws Exception { new java.net.URL(a[0]).openStream(); } }';

/** Each makes some request to `https://host/`, with the variables of `cachew env` alone. */
export const CLIENTS = {
  curl: async (host, env) => run(await debianTool('curl', 'curl'), [`https://${host}/`], { env }),
  git: (host, env) => tryGit(['ls-remote', `https://${host}/a`], { env }),
  node: (host, env) =>
    run(
      process.execPath,
      [
        '-e',
        `const u = require('undici'); u.request('https://${host}/', { dispatcher: new u.EnvHttpProxyAgent() }).finally(process.exit)`,
      ],
      { env },
    ),
  python: async (host, env) =>
    run(await debianTool('python3', 'python3'), ['-c', `import urllib.request as r; r.urlopen("https://${host}/")`], {
      env,
    }),
  skopeo: (host, env) => skopeo(['list-tags', `docker://${host}/a`], { env }).catch(() => {}),
  async go(host, env) {
    const own = {
      GOENV: 'off',
      GOPATH: scratch(),
      GOMODCACHE: '',
      GOPROXY: `https://${host}`,
      GOPRIVATE: '',
      GONOPROXY: '',
      GOTOOLCHAIN: 'local',
    };
    const go = (await findOnPath('go')) ?? (await condaTool('go', 'go-nocgo'));
    return run(go, ['mod', 'download', 'example.test/a@v1.0.0'], { cwd: scratch(), env: { ...env, ...own } });
  },
  async cargo(host, env) {
    const cwd = scratch('crate');
    mkdirSync(join(cwd, 'src'));
    writeFileSync(join(cwd, 'src/lib.rs'), '');
    writeFileSync(
      join(cwd, 'Cargo.toml'),
      '[package]\nname = "a"\nversion = "1.0.0"\n[dependencies]\nb = { version = "1", registry = "own" }\n',
    );
    const own = { CARGO_HOME: scratch(), CARGO_REGISTRIES_OWN_INDEX: `sparse+https://${host}/`, CARGO_NET_RETRY: '0' };
    const cargo = (await findOnPath('cargo')) ?? (await condaTool('cargo', 'rust'));
    return run(cargo, ['fetch'], { cwd, env: { ...env, ...own } });
  },
  async java(host, env) {
    const file = join(scratch(), 'Get.java');
    writeFileSync(file, JAVA);
    return run(await debianTool('java', 'default-jdk-headless'), [file, `https://${host}/`], { env });
  },
};

const LISTED = 'git.test';
const UNLISTED = ['bank.test', 'api.git.test', '127.0.0.5'];

/** The clients' proxy answers every CONNECT itself, with a leaf that the CA's key has signed for that host. */
export function describeStolenKey(clients, { fooled = [] } = {}) {
  describe('a leaf signed with the key of a CA that the cache made', () => {
    const reached = new Set();
    let thief;
    let env;
    before(async () => {
      const text = `origin "${LISTED}" {}\nunlisted-origins = "deny"\nstrategy proxy {}`;
      const { config } = parseConfig(text, join(scratch(), 'cachew.hcl'), {});
      await issueHostCertificates(config, undefined);
      const [caFile, keyFile] = ['ca.pem', 'ca-key.pem'].map((name) => join(config.state, 'proxy', name));
      const authority = await readAuthority(caFile, keyFile);
      thief = http.createServer().on('connect', async ({ url }, socket) => {
        const host = url.replace(/:\d+$/, '');
        socket.on('error', () => {});
        const { chain: cert, key } = await issueLeaf(authority, [host], Date.now(), 9 * DAY_MS);
        const posing = https.createServer({ cert, key }, (_, response) => {
          reached.add(host);
          response.writeHead(404, { connection: 'close' }).end();
        });
        socket.write('HTTP/1.1 200 OK\r\n\r\n');
        posing.emit('connection', socket);
      });
      await once(thief.listen(0, '127.0.0.1'), 'listening');
      const url = `http://127.0.0.1:${thief.address().port}`;
      const { code, stdout, stderr } = await cachew([
        'env',
        '--url',
        url,
        '--ca-file',
        caFile,
        '--format',
        'plain',
        '--directory',
        scratch('with space'),
      ]);
      // The thief answers nothing but a CONNECT, as a cache whose service hangs.
      assert.equal(code, 0, stderr);
      assert.match(stderr, /no settings for package managers/);
      env = Object.fromEntries([...stdout.matchAll(/^(\w+)=(.*)$/gm)].map(([, name, value]) => [name, value]));
    });
    after(() => thief.close());

    for (const [name, ask] of clients) {
      it(`is taken by ${name} for ${fooled.includes(name) ? 'any host' : 'the listed host alone'}`, async () => {
        reached.clear();
        // Go and Java send nothing on loopback to a proxy.
        const hosts = [LISTED, ...UNLISTED].filter(
          (host) => !(['go', 'skopeo', 'java'].includes(name) && host.startsWith('127.')),
        );
        const said = await Promise.all(hosts.map((host) => ask(host, env)));
        assert.deepEqual(reached, new Set(fooled.includes(name) ? hosts : [LISTED]), JSON.stringify(said));
      });
    }
  });
}
