import { after, before } from 'node:test';
import { startOrigin } from '../downloads/support.ts';
import { serveLfs } from '../lfs/support.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { startRegistry } from '../support/registry.ts';
import { startStack } from '../support/stack.ts';
import { debianTool } from '../support/tools.ts';
import { startEchoOrigin } from './support.ts';

export let origin;
export let lfs;
export let registry;
export let cdn;
export let files;
export let named;
export let echo;
export let namedEcho;
export let stack;
export let env;
export let curl;

before(async () => {
  [origin, registry, cdn, files, named, echo, namedEcho, curl] = await Promise.all([
    startGitOrigin({ tls: true }),
    startRegistry({ tls: true }),
    startOrigin(),
    startOrigin({ tls: true }),
    startOrigin(),
    startEchoOrigin('Bearer ws'),
    startEchoOrigin('Bearer ws'),
    debianTool('curl', 'curl'),
    debianTool('git-lfs', 'git-lfs'),
  ]);
  lfs = serveLfs(origin);
  const atFiles = (name, path = '') =>
    `origin "${name}" {\n url = "${files.url}${path}"\n ca-file = "${files.caFile}"\n}\n`;
  const config = `unlisted-origins = "deny"
${origin.block()}${registry.block()}${registry.block('', 'docker.io')}
origin "cdn.test" { url = "${cdn.url}" }
origin "chat.test" { url = "${echo.url}" }
${atFiles('files.test', '/files')}${atFiles('sdk.test', '/sdk')}${atFiles('forge.test', '/forge')}${atFiles('go.test', '/go')}
strategy git {}
strategy oci {}
strategy github-releases { hosts = ["forge.test"] }
strategy gomod { proxy = "https://go.test" }
strategy host "https://files.test/dist" {}
strategy host "${named.url}/dist" {}
strategy host "${namedEcho.url}" {}`;
  stack = await startStack({ config, proxy: true, tls: true });
  env = await stack.proxyEnv();
});

after(async () => {
  await Promise.all([stack?.close(), registry.close()]);
  for (const server of [origin, cdn, files, named, echo, namedEcho]) server.close();
});

export async function privateRepository(name, ...tokens) {
  const repository = await origin.create(name);
  const logins = tokens.map((token) => basic('x-access-token', token));
  origin.readers.set(name, new Set([...logins, ...logins.map((login) => login.replace('Basic', 'basic'))]));
  return repository;
}
