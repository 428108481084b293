import { after, before } from 'node:test';
import { HOUR_MS } from '../../src/base/units.ts';
import { startStack } from '../support/stack.ts';
import { packument, startStandIn } from './support.ts';

export const DAY_MS = 24 * HOUR_MS;
export const PYPI_JSON = 'application/vnd.pypi.simple.v1+json';
export const ABBREVIATED = 'application/vnd.npm.install-v1+json';
const HOSTS = ['npm', 'aged', 'plain', 'pypi', 'files', 'maven', 'apt', 'observed'];

export const at = {};
export let stack;

before(async () => {
  for (const host of HOSTS) at[host] = await startStandIn();
  stack = await startStack({
    config: `${HOSTS.map((host) => `origin "${host}.test" {\n url = "${at[host].url}"\n mode = "${host === 'observed' ? 'observe' : 'cache'}"\n}`).join('\n')}
      strategy npm "https://npm.test" { hosts = ["npm.cache.test"] }
      strategy npm "https://aged.test/npm" { minimum-age = "72h" }
      strategy npm "https://plain.test" {\n rewrite-links = false\n default-ttl = "1h"\n}
      strategy pypi "https://pypi.test/simple" { files = ["https://files.test"] }
      strategy pypi "https://aged.test/simple" { minimum-age = "72h" }
      strategy maven "https://maven.test" { default-ttl = "1h" }
      strategy npm "https://observed.test" {}
      strategy apt "http://apt.test" {}`,
  });
});

after(async () => {
  await stack.close();
  for (const each of Object.values(at)) each.close();
});

export const get = (path, headers = {}, options = {}) => stack.request(path, { headers, ...options });
export const follow = (link) => get(new URL(link).pathname);

/** `dates` gives each version's time of publication. */
export function publish(host, name, dates, headers = {}) {
  const base = host === 'aged' ? '/npm' : '';
  const versions = Object.entries(dates).map(([version, time]) => {
    const path = `${base}/${name}/-/${name.split('/').at(-1)}-${version}.tgz`;
    at[host].serve(path, version);
    return [version, { url: `https://${host}.test${path}`, bytes: version, at: time }];
  });
  const text = packument(name, Object.fromEntries(versions));
  at[host].serve(`${base}/${name.replace('/', '%2f')}`, text, { 'content-type': 'application/json', ...headers });
  return text;
}
