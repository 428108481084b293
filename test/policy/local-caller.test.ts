// Who the default policy takes for this machine's own user, with real nginx in front of real Envoy.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { request } from '../support/http.ts';
import { startNginx } from '../support/nginx.ts';
import { startStack } from '../support/stack.ts';
import { REMOTE, useOrigin } from './through-envoy.ts';

const shared = useOrigin(['acme/app.git']);
const OBJECT = '/api/v1/object/builds/app';
const GUARDED = [
  ['GET', '/admin/status'],
  ['PUT', OBJECT],
  ['GET', OBJECT],
  ['HEAD', OBJECT],
  ['GET', '/api/v1/namespaces'],
  ['GET', '/api/v1/stats'],
  ['DELETE', OBJECT],
];
const HTTP_1_1 = 'proxy_http_version 1.1;';

/** `allowed` or `denied`, if the policy says the same of every guarded request. */
async function verdict(url, options = {}) {
  const verdicts = new Set();
  for (const [method, path] of GUARDED) {
    const { status, cacheStatus } = await request(url, path, { ...options, method });
    verdicts.add(status === 200 ? 'allowed' : /denied/.test(cacheStatus) ? 'denied' : `${status} ${cacheStatus}`);
  }
  return [...verdicts].join();
}

test('loopback is an administrator only if nothing shows that the request was sent for another', async (t) => {
  const stack = await shared.start(t, '');
  for (const host of [`127.0.0.1:${stack.port}`, 'localhost', '[::1]:8080', 'cachew.local:8443'])
    assert.equal(await verdict(stack.url, { headers: { host } }), 'allowed', host);
  assert.equal(await verdict(stack.url, REMOTE), 'denied');
  for (const headers of [{ host: 'rebound.test' }, { host: 'localhost.rebound.test' }, { origin: 'http://site.test' }])
    assert.equal(await verdict(stack.url, { headers }), 'denied', JSON.stringify(headers));

  const settings = [
    'proxy_http_version 1.0;',
    ...[
      'X-Forwarded-For $proxy_add_x_forwarded_for',
      'X-Real-IP $remote_addr',
      'Forwarded "for=$remote_addr"',
      'Via "1.1 nginx"',
      'X-Forwarded-Host $host',
      'Host cachew.test',
    ].map((header) => `${HTTP_1_1} proxy_set_header ${header};`),
  ];
  for (const [index, url] of (await startNginx(t, stack.url, settings)).entries()) {
    assert.equal(await verdict(url, REMOTE), 'denied', settings[index]);
    assert.equal((await request(url, '/test/acme/app.git/HEAD', REMOTE)).status, 200, settings[index]);
  }
});

test('with admin-token set, only the token counts, so a proxy that leaves no trace opens nothing', async (t) => {
  const stack = await shared.start(t, 'admin-token = "sesame"');
  const [proxy] = await startNginx(t, stack.url, [HTTP_1_1]);
  const headers = { authorization: 'Bearer sesame' };
  for (const url of [stack.url, proxy]) {
    assert.equal(await verdict(url), 'denied');
    assert.equal(await verdict(url, { headers }), 'allowed');
  }
  // A browser sends a password that it has been given with another site's form too.
  const posted = await stack.request(OBJECT, { method: 'POST', headers: { ...headers, origin: 'http://site.test' } });
  assert.deepEqual([posted.status, posted.cacheStatus], [403, 'cachew; detail=cross-site']);
});

test("behind a trusted proxy on loopback, the policy sees the client's address and not this machine's", async (t) => {
  const stack = await startStack({ config: 'trusted-proxies = ["127.0.0.1/32"]' });
  t.after(stack.close);
  const [proxy] = await startNginx(t, stack.url, [`${HTTP_1_1} proxy_set_header X-Forwarded-For $remote_addr;`]);
  assert.match((await request(proxy, '/admin', REMOTE)).text, /does not allow 0\.0\.0\.0 /);
  assert.equal(await verdict(stack.url), 'allowed');
  assert.match(
    (await stack.request('/admin', { headers: { 'x-forwarded-for': '203.0.113.9' } })).text,
    /allow 203\.0\.113\.9 /,
  );
});
