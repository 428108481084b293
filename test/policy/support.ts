import { execFile } from 'node:child_process';
import { constants, createHmac, generateKeyPairSync, randomUUID, sign } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import pino from 'pino';
import { parseConfig } from '../../src/config/load.ts';
import type { PolicyRequest } from '../../src/policy/contract.ts';
import { loadPolicy } from '../../src/policy/policy.ts';
import { Events } from '../../src/telemetry/events.ts';
import { installTool } from '../../src/tools/tools.ts';
import { startServer } from '../support/http.ts';
import { scratch } from '../support/scratch.ts';
import { debianTool } from '../support/tools.ts';

/** A remote GET of a repository's refs, unless `changes` say otherwise. */
export function question(changes: Partial<PolicyRequest> = {}): PolicyRequest {
  return {
    method: 'GET',
    host: 'cachew.test',
    segments: ['git', 'git.test', 'acme', 'app.git', 'info', 'refs'],
    query: 'service=git-upload-pack',
    headers: {},
    sourceAddress: '192.0.2.7:40000',
    httpVersion: 'HTTP/1.1',
    peerIdentity: undefined,
    inPlace: false,
    admin: false,
    protocol: 'git',
    origin: 'git.test',
    repository: 'git.test/acme/app',
    action: 'read',
    ...changes,
  };
}

/** Loads the policy of a config, which is written with `files` into `directory`. It is closed when the test ends. */
export async function openPolicy(t, hcl = '', files: Record<string, string | Buffer> = {}, directory = scratch()) {
  for (const [name, content] of Object.entries(files)) writeFileSync(join(directory, name), content);
  const { config } = parseConfig(hcl, join(directory, 'cachew.hcl'), {});
  const events = new Events();
  const logged = [];
  const log = pino({ level: 'debug' }, { write: (line) => logged.push(JSON.parse(line)) });
  const policy = await loadPolicy(config, { events, log });
  t.after(() => policy.close());
  const decide = async (changes?: Partial<PolicyRequest>) => policy.decide(question(changes));
  const allows = async (changes?: Partial<PolicyRequest>) => (await decide(changes)).allowed;
  return { policy, decide, allows, events, logged, directory };
}

export function rego(rules: string): string {
  return `package cachew.authz\n${rules}\n`;
}

/** Loads `rules` from policy.rego, with `data` in data.json. */
export function openRules(t, rules: string, data: object = {}) {
  const files = { 'policy.rego': rego(rules), 'data.json': JSON.stringify(data) };
  return openPolicy(t, 'opa {\n policy-file = "policy.rego"\n data-file = "data.json"\n}', files);
}

/** Runs the real opa in a new folder that holds `files`. */
export async function runOpa(args: string[], files: Record<string, string>) {
  const cwd = scratch();
  for (const [name, content] of Object.entries(files)) writeFileSync(join(cwd, name), content);
  const { stdout } = await promisify(execFile)(await installTool('opa'), args, { cwd, maxBuffer: 1 << 26 });
  return { stdout, cwd };
}

/** The value of `query` according to `opa eval`. */
export async function opaEval(query: string, policy: string, input: object = {}, data: object = {}) {
  const files = { 'policy.rego': policy, 'input.json': JSON.stringify(input), 'data.json': JSON.stringify(data) };
  const { stdout } = await runOpa(['eval', '-d', 'policy.rego', '-d', 'data.json', '-i', 'input.json', query], files);
  return JSON.parse(stdout).result?.[0].expressions[0].value;
}

/** A loopback server that closes when the test ends. */
export async function serve(t, handle) {
  const server = await startServer(handle);
  t.after(server.close);
  return server;
}

export function sendJson(response, value, headers = {}, status = 200) {
  response.writeHead(status, { 'content-type': 'application/json', ...headers }).end(JSON.stringify(value));
}

const KEY_TYPES = {
  RS: () => generateKeyPairSync('rsa', { modulusLength: 2048 }),
  PS: () => generateKeyPairSync('rsa', { modulusLength: 2048 }),
  ES: (bits) => generateKeyPairSync('ec', { namedCurve: `P-${bits === '512' ? 521 : bits}` }),
  Ed: () => generateKeyPairSync('ed25519'),
};

/** Makes a key for `alg`, and tokens that are signed with it. The HMAC algorithms use `secret`. */
export function tokenIssuer(alg: string, kid = alg, secret = 'a secret of thirty-two characters') {
  const [family, bits] = [alg.slice(0, 2), alg.slice(2)];
  const pair = KEY_TYPES[family]?.(bits);
  const padding = family === 'PS' ? { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: Number(bits) / 8 } : {};
  const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');
  return {
    secret,
    pem: pair?.publicKey.export({ type: 'spki', format: 'pem' }),
    jwk: pair && { ...pair.publicKey.export({ format: 'jwk' }), kid, alg },
    token(claims: object, header: object = {}): string {
      const signed = Buffer.from(`${encode({ alg, kid, ...header })}.${encode(claims)}`);
      const signature = pair
        ? sign(family === 'Ed' ? null : `sha${bits}`, signed, {
            key: pair.privateKey,
            dsaEncoding: 'ieee-p1363',
            ...padding,
          })
        : createHmac(`sha${bits}`, secret).update(signed).digest();
      return `${signed}.${signature.toString('base64url')}`;
    },
  };
}

/** Changes this process's environment until the test ends. */
export function setEnvironment(t, variables: Record<string, string>) {
  for (const [name, value] of Object.entries(variables)) {
    const before = process.env[name];
    process.env[name] = value;
    t.after(() => (before === undefined ? delete process.env[name] : Object.assign(process.env, { [name]: before })));
  }
}

/** A certificate that is its own authority, for a name such as `URI:spiffe://…`. */
export async function selfSigned(alternativeName: string) {
  const folder = scratch();
  const [keyFile, certFile] = [join(folder, 'key'), join(folder, 'cert')];
  const request = `req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=${randomUUID()} -keyout key -out cert`.split(
    ' ',
  );
  const openssl = await debianTool('openssl', 'openssl');
  await promisify(execFile)(openssl, [...request, '-addext', `subjectAltName=${alternativeName}`], { cwd: folder });
  return { keyFile, certFile, key: readFileSync(keyFile, 'utf8'), cert: readFileSync(certFile, 'utf8') };
}
