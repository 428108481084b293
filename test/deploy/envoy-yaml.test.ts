import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { parse } from 'yaml';
import { OLDEST_ENVOY_VERSION } from '../../src/tools/pins.ts';
import { fetchPost } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { mustRun } from '../support/process.ts';
import { startHandWritten } from './envoy-yaml.ts';
import {
  assertCachedClone,
  itCachesClones,
  itFailsClosed,
  itFailsOpen,
  itForwardsPushes,
  itPassesDoctor,
  itSurvivesResets,
  newRepository,
  warmFetch,
} from './proofs.ts';
import { shipped, valuesOf } from './site.ts';

describe('envoy/envoy.yaml', () => {
  let origin;
  let site;
  before(async () => {
    origin = await startGitOrigin({ tls: true });
    site = await startHandWritten(origin);
  });
  after(async () => {
    await site?.close();
    origin.close();
  });

  itCachesClones(() => site.alias);
  itForwardsPushes(() => site.alias);
  itForwardsPushes(() => site.byHost);
  itPassesDoctor(() => site.alias);
  itSurvivesResets(() => site.alias);

  it("takes a request body that is larger than Envoy's buffer", async () => {
    const { name, tip } = await newRepository(site.alias);
    const reply = await site.alias.request(`${name}/git-upload-pack`, fetchPost(Array(30_000).fill(`want ${tip}`)));
    assert.ok(reply.status === 200 && reply.text.includes('PACK'), reply.text.slice(0, 200));
  });

  it('refuses a path that the policy and the origin might read differently', async () => {
    for (const path of ['acme/../app.git', 'acme%2Fapp.git']) {
      const { result, requests } = await origin.count(() =>
        site.alias.request(`${path}/info/refs?service=git-upload-pack`),
      );
      assert.match(result.cacheStatus, /bad-path/);
      assert.deepEqual(requests, []);
    }
  });

  it('serves HTTP/1.0, with no admin rights, and a head that is larger than Envoy takes by default', async (t) => {
    const curl = (url) => mustRun('curl', ['-si', '--http1.0', '--no-alpn', '--cacert', site.alias.caFile, url]);
    const { name } = await newRepository(site.alias);
    origin.intercept = (_, response) => void response.setHeader('set-cookie', Array(200).fill(`a=${'b'.repeat(500)}`));
    t.after(() => Object.assign(origin, { intercept: undefined }));
    assert.match(await curl(site.alias.url(`${name}/HEAD`)), /^HTTP\/1.\d 200.*set-cookie.*main$/s);
    assert.match(await curl(`https://127.0.0.1:${site.alias.port}/admin/status`), /^HTTP\/1.\d 403/);
  });

  it("does not take a client's word that it is on loopback", async () => {
    const remote = { localAddress: '127.0.0.2', headers: { 'x-forwarded-for': '127.0.0.1' } };
    const { text } = await site.alias.request('acme/app.git/info/refs?service=git-receive-pack', remote);
    assert.match(text, /does not allow 127\.0\.0\.2/);
  });

  it('puts no time limit on a download', () => {
    const timeouts = valuesOf(parse(shipped('envoy/envoy.yaml')), 'route').map(({ timeout }) => timeout);
    assert.deepEqual(timeouts, ['0s', '0s', '0s']);
  });

  it('works on the oldest Envoy, and its health checks steer round a dead replica', async (t) => {
    const oldest = await startHandWritten(origin, { version: OLDEST_ENVOY_VERSION, withDeadReplica: true });
    t.after(oldest.close);
    await assertCachedClone(oldest.alias, 'large');
    const fetch = await warmFetch(oldest.alias, 'small');
    for (let index = 0; index < 20; index++) assert.match((await fetch()).cacheStatus, /^cachew; hit/);
  });

  itFailsClosed(
    () => [site.alias, site.byHost],
    () => site.stopService(),
  );

  itFailsOpen(
    async (t) => {
      const opened = await startHandWritten(origin, { edits: { 'allow: false': 'allow: true' } });
      t.after(opened.close);
      await opened.stopService();
      return [opened.alias, opened.byHost];
    },
    () => site.stopService(),
  );
});
