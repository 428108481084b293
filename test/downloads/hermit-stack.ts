import { randomBytes } from 'node:crypto';
import { after, before } from 'node:test';
import { MIB } from '../../src/base/units.ts';
import { startStack } from '../support/stack.ts';
import { startOrigin } from './support.ts';

export const HOUR = { 'cache-control': 'max-age=3600' };
export const LARGE = randomBytes(6 * MIB);
export const OLD_DATE = 'Wed, 01 Jan 2020 00:00:00 GMT';

export let origin;
export let storage;
export let unlisted;
export let forGit;
export let stack;

before(async () => {
  [origin, storage, unlisted] = await Promise.all([startOrigin({ tls: true }), startOrigin(), startOrigin()]);
  forGit = await startOrigin();
  stack = await startStack({
    config: `
      origin "files.test" {
        url = "${origin.url}"
        ca-file = "${origin.caFile}"
        hermit = true
      }
      origin "storage.test" {\n url = "${storage.url}"\n hermit = true\n}
      origin "git.test" { url = "${forGit.url}" }`,
  });
});

after(async () => {
  await stack.close();
  for (const server of [origin, storage, unlisted, forGit]) server.close();
});

export const get = (path, headers = {}, options = {}) =>
  stack.request(`/hermit/files.test${path}`, { headers, ...options });
export const head = (path, headers = {}) => get(path, headers, { method: 'HEAD' });
