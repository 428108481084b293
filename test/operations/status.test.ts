import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { after, before, describe, it } from 'node:test';
import { parse } from 'yaml';
import { packagedFile } from '../../src/base/package.ts';
import { REASON_MEANINGS } from '../../src/operations/reasons.ts';
import { valuesOf } from '../deploy/site.ts';
import { clone, fetchPost, git } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { filesHolding, purgeRequest, REMOTE, scrape, secretFile, stallAfter, statusOf } from './support.ts';

const TOKEN = 'operator-token';
const shipped = (file) => readFileSync(packagedFile(file), 'utf8');
let origin;
let stack;
let tip;

before(async () => {
  origin = await startGitOrigin();
  tip = await (await origin.create('acme/app.git')).commit({ large: randomBytes(600_000) });
  const watched = origin.block('mode = "observe"', { name: 'watched.test', alias: 'watched' });
  stack = await startStack({
    config: `${origin.block()}${watched}strategy git { mirror = "never" }`,
  });
});

after(async () => {
  await stack.close();
  origin.close();
});

it('before any traffic, names the origins and gives the line for a first clone, also at /', async () => {
  const { origins, examples, problems } = await statusOf(stack);
  assert.deepEqual(
    [origins.map(({ origin, state }) => `${origin} ${state}`), problems],
    [['git.test idle', 'watched.test idle'], []],
  );
  const line = `git clone ${stack.url}/test/OWNER/REPO.git`;
  assert.equal(examples[0].lines[0], line);
  const [text, page] = [
    await stack.request('/'),
    await stack.request('/', { ...REMOTE, headers: { accept: 'text/html' } }),
  ];
  assert.deepEqual([text.status, page.status, page.headers['content-type']], [200, 200, 'text/html; charset=utf-8']);
  for (const shown of [
    text.text,
    page.text,
    (await stack.request('/admin')).text,
    (await stack.cachew(['status'])).stdout,
  ])
    assert.ok(shown.includes(line) && shown.includes('watched.test'), shown);
  assert.match((await stack.request('/', { headers: { host: 'a$(b)' } })).text, /git clone 'http:\/\/a\$\(b\)\/test/);
});

describe('after four clones and a shallow one', () => {
  let counted;
  let report;

  before(async () => {
    counted = await origin.count(async () => {
      for (const flags of [[], [], [], [], ['--depth=1', '--filter=blob:none', '--no-checkout']])
        await clone(`${stack.url}/test/acme/app.git`, flags);
      // The last fill asks the origin for its tags once more, after its client has gone.
      await eventually(async () => (await statusOf(stack)).fills.length === 0);
    });
    await eventually(async () => (await statusOf(stack)).totals.requests === 15);
    for (const path of ['/_readiness', '/metrics', '/admin', '/webhooks/test']) await stack.request(path);
    report = await statusOf(stack);
  });

  it("the report agrees with the origin's own counts, and leaves the cache's own routes out", () => {
    const { totals, timeline, repositories, reasons } = report;
    assert.deepEqual([totals.originRequests, totals.originBytes], [counted.requests.length, counted.bytes]);
    assert.deepEqual([totals.requests, totals.hits, totals.misses, totals.hitRate], [15, 3, counted.packs, 0.6]);
    const { bytes: packBytes } = counted.requests.find(({ pack }) => pack);
    assert.ok(Math.abs(totals.savedBytes / (3 * packBytes) - 1) < 0.01, `${totals.savedBytes} for ${packBytes}`);
    assert.equal(
      timeline.reduce((sum, step) => sum + step.servedBytes, 0),
      totals.servedBytes,
    );
    assert.deepEqual(
      repositories.map(({ repository, originBytes }) => [repository, originBytes]),
      [['git.test/acme/app', counted.bytes]],
    );
    assert.deepEqual([totals.savedRequests, totals.listings], [15 - counted.requests.length, 10]);
    assert.deepEqual(
      reasons.map(({ reason, requests }) => [reason, requests]),
      [
        ['fresh-refs', 6],
        ['not-held', 2],
      ],
    );
  });

  it('the metrics say the same, and name no repository', async () => {
    const { sum, text } = await scrape(stack.service);
    assert.equal(sum('cachew_origin_bytes_total', { origin: 'git.test' }), counted.bytes);
    assert.equal(sum('cachew_origin_requests_total', { code: '2xx' }), counted.requests.length);
    assert.equal(sum('cachew_served_bytes_total'), report.totals.servedBytes);
    assert.equal(sum('cachew_requests_total', { protocol: 'git', result: 'hit', reason: 'held' }), 3);
    assert.equal(sum('cachew_request_duration_seconds_count'), 15);
    for (const [name, figure] of [
      ['cachew_saved_bytes_total', 'savedBytes'],
      ['cachew_saved_origin_requests_total', 'savedRequests'],
    ])
      assert.ok(
        sum(name) > 0 && sum(name) >= report.totals[figure] && sum(name) < 1.01 * report.totals[figure] + 2,
        name,
      );
    assert.equal(sum('cachew_fills_total', { ending: 'stored' }), 2);
    assert.equal(sum('cachew_tier_entries', { tier: 'disk' }), 2, 'two packs, and not the record of what is public');
    assert.equal(sum('cachew_git_fetches_total', { version: '2' }), 5);
    const using = (feature) => sum('cachew_git_fetch_features_total', { feature });
    assert.deepEqual(['wants', 'haves', 'shallows', 'deepen', 'filter'].map(using), [5, 0, 0, 1, 1]);
    assert.doesNotMatch(text, /acme/);
  });

  it('cachew status prints it, as tables or as JSON', async () => {
    const { stdout } = await stack.cachew(['status']);
    assert.match(stdout, /Hit rate +60\.0% +3 of 5 packs/);
    assert.match(stdout, new RegExp(`Origin requests saved +${report.totals.savedRequests} +15 answered`));
    assert.match(stdout, /git\.test\/acme\/app +15 +0 +60\.0%/);
    assert.match(stdout, /first-seen +1 +The cache had never held it/);
    const json = JSON.parse((await stack.cachew(['status', '--json', '--range', '7d'])).stdout);
    assert.deepEqual([json.totals, json.timeline.length], [report.totals, 42]);
  });
});

it('counts haves and shallows when a shallow clone fetches', async () => {
  const repository = await origin.create('moving.git');
  const cwd = await clone(`${stack.url}/test/moving.git`, ['--depth=1']);
  await repository.commit();
  await git(['fetch', '-q'], { cwd });
  await eventually(async () => {
    const { sum } = await scrape(stack.service);
    return ['haves', 'shallows'].every((feature) => sum('cachew_git_fetch_features_total', { feature }) > 0);
  });
});

it('shows what observe mode would have saved, and counts none of it as saved', async () => {
  await eventually(async () => (await statusOf(stack)).fills.length === 0);
  const { totals: earlier } = await statusOf(stack);
  const { requests, packs } = await origin.count(async () => {
    for (let round = 0; round < 3; round++) await clone(`${stack.url}/watched/acme/app.git`);
  });
  assert.equal(packs, 3);
  await eventually(async () => (await statusOf(stack)).totals.requests === earlier.requests + requests.length);
  const { totals, observing } = await statusOf(stack);
  const repeated = requests.filter(({ pack }) => pack).slice(1);
  assert.deepEqual([totals.observed, totals.wouldHit], [3, 2]);
  assert.equal(totals.wouldSaveBytes, repeated[0].bytes + repeated[1].bytes);
  assert.deepEqual(
    [totals.savedBytes, totals.hitRate, observing],
    [earlier.savedBytes, earlier.hitRate, ['watched.test']],
  );
  const { sum } = await scrape(stack.service);
  assert.equal(sum('cachew_observed_bytes_total', { would_hit: 'true' }), totals.wouldSaveBytes);
  assert.match((await stack.request('/admin')).text, /Would have saved<\/dt><dd class="value ">1\.1 MiB/);
});

it('keeps no byte in observe mode, on a route that the service must relay and with mirrors asked for', async (t) => {
  const { content, needle } = secretFile(300_000);
  await (await origin.create('acme/relayed.git')).commit({ content });
  const relaying = await startStack({
    config: `${origin.block('mode = "observe"')}strategy git { mirror = "always" }`,
    // As in Envoy Gateway, no route has a name that the hook knows.
    editEnvoy: (bootstrap) => {
      for (const route of valuesOf(bootstrap, 'routes').flat()) delete route.name;
    },
  });
  t.after(relaying.close);
  const { packs } = await origin.count(async () => {
    for (let round = 0; round < 3; round++) await clone(`${relaying.url}/test/acme/relayed.git`);
  });
  await eventually(async () => (await statusOf(relaying)).totals.observed === 3);
  const { totals, mirrors } = await statusOf(relaying);
  assert.deepEqual([packs, totals.wouldHit, mirrors, filesHolding(relaying.service.state, needle)], [3, 2, [], []]);
  assert.equal((await scrape(relaying.service)).sum('cachew_requests_total', { protocol: 'git', via: 'stream' }), 9);
});

it('shows a fill while it is under way', async (t) => {
  // A fill counts whole packets, so up to 64 KiB of what was sent do not show.
  const release = stallAfter(origin, 200_000);
  t.after(release);
  const pending = stack.request('/test/acme/app.git/git-upload-pack', fetchPost([`want ${tip}`, 'deepen 2']));
  await eventually(async () => (await statusOf(stack)).fills[0]?.bytes > 50_000);
  assert.equal((await statusOf(stack)).fills[0].repository, 'git.test/acme/app');
  assert.equal((await scrape(stack.service)).sum('cachew_fills_in_progress'), 1);
  release();
  await pending;
  await eventually(async () => (await statusOf(stack)).fills.length === 0);
});

it("exports an origin's quota, whether the service or Envoy asked", async () => {
  origin.intercept = (_, response) => void response.setHeader('ratelimit-remaining', '76;w=21600');
  for (const alias of ['test', 'watched'])
    await stack.request(`/${alias}/acme/app.git/info/refs?service=git-upload-pack`);
  origin.intercept = undefined;
  const { sum } = await scrape(stack.service);
  for (const name of ['git.test', 'watched.test'])
    assert.equal(sum('cachew_origin_quota_remaining', { origin: name }), 76);
});

it("logs Envoy's request id, and gives the origin that and the trace", async () => {
  const traceparent = '00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01';
  const post = fetchPost([`want ${tip}`, 'deepen 3'], { traceparent });
  const { requests } = await origin.count(() => stack.request('/test/acme/app.git/git-upload-pack', post));
  const { headers } = requests.find(({ pack }) => pack);
  assert.equal(headers.traceparent, traceparent);
  assert.match(headers['x-request-id'], /^[0-9a-f-]{36}$/);
  await eventually(() =>
    stack.logs().some((line) => line.requestId === headers['x-request-id'] && line.result === 'miss'),
  );
});

it('answers with the request id from the hook, from the stream port and from an origin that Envoy asked', async () => {
  const post = fetchPost([`want ${tip}`, 'deepen 1', 'filter blob:none']);
  const ways = [];
  for (const alias of ['test', 'test', 'watched']) {
    const { headers } = await stack.request(`/${alias}/acme/app.git/git-upload-pack`, post);
    const id = headers['x-request-id'];
    assert.match(id, /^[0-9a-f-]{36}$/);
    ways.push((await eventually(() => stack.logs().find(({ requestId }) => requestId === id))).via);
    await eventually(async () => (await statusOf(stack)).fills.length === 0);
  }
  assert.deepEqual(ways, ['stream', 'answer', 'record']);
});

it('keeps a name from steering the page or the terminal', async () => {
  await stack.request(`/test/${encodeURIComponent('<b>"x\u202e')}.git/info/refs?service=git-upload-pack`);
  await eventually(async () => (await stack.request('/admin')).text.includes('git.test/&#60;b&#62;&#34;x\ufffd<'));
  assert.match((await stack.cachew(['status'])).stdout, /git\.test\/<b>"x\ufffd /);
});

describe('admin calls', () => {
  it('ask a remote caller for admin-token, and take it as a Bearer token or a password', async (t) => {
    const guarded = await startStack({ config: `admin-token = "${TOKEN}"` });
    t.after(guarded.close);
    for (const [path, options, admitted] of [
      ['/admin', {}, 200],
      ['/admin/status', {}, 200],
      ['/admin/purge', purgeRequest('git.test/x'), 404],
      ['/admin/purge/dry-run', purgeRequest('git.test/x'), 404],
    ]) {
      const ask = (authorization) =>
        guarded.request(path, {
          ...options,
          ...REMOTE,
          headers: { ...options.headers, ...(authorization && { authorization }) },
        });
      for (const authorization of [undefined, 'Bearer wrong']) {
        const { status, headers, text } = await ask(authorization);
        assert.deepEqual([status, headers['www-authenticate']?.split(' ')[0]], [401, 'Basic']);
        assert.match(text, /CACHEW_AUTHORIZATION/);
      }
      for (const authorization of [`Bearer ${TOKEN}`, basic('anyone', TOKEN)])
        assert.equal((await ask(authorization)).status, admitted);
    }
  });

  it('refuse another site, except for a link to the page', async () => {
    const from = (mode, destination) => ({
      headers: { 'sec-fetch-site': 'cross-site', 'sec-fetch-mode': mode, 'sec-fetch-dest': destination },
    });
    assert.equal((await stack.request('/admin', from('navigate', 'document'))).status, 200);
    for (const options of [from('navigate', 'iframe'), from('no-cors', 'script')])
      assert.match((await stack.request('/admin/status', options)).cacheStatus, /detail=cross-site/);
    assert.equal((await stack.request('/admin/status', { headers: { origin: 'null' } })).status, 403);
  });

  it('name a wrong range, path or method', async () => {
    for (const [path, method, status, words] of [
      ['/admin?range=constructor', 'GET', 400, /1h, 24h, 7d/],
      ['/admin/nothing', 'GET', 404, /\/admin\/status/],
      ['/admin/purge', 'GET', 405, /only POST/],
      ['/metrics', 'DELETE', 405, /only GET/],
    ]) {
      const answer = await stack.request(path, { method });
      assert.equal(answer.status, status);
      assert.match(answer.text, words);
    }
  });

  it("are the origin's own business in place", async () => {
    const { requests } = await origin.count(async () => {
      for (const path of ['/', '/admin', '/metrics', '/webhooks/test'])
        await stack.request(path, { headers: { host: 'git.test' } });
    });
    assert.equal(requests.length, 4);
  });
});

describe('what ships with the metrics', () => {
  const rules = () => parse(shipped('envoy/monitoring/alerts.yaml')).groups.flatMap((group) => group.rules);

  it('the dashboard and the alerts name only metrics and labels that exist', async () => {
    origin.intercept = (_, response) =>
      void response.setHeader('x-ratelimit-limit', '9').setHeader('x-ratelimit-remaining', '8');
    await stack.request('/test/acme/app.git/info/refs?service=git-upload-pack');
    origin.intercept = undefined;
    origin.intercept = (_, response) => response.writeHead(500).end();
    await stack.request('/test/acme/app.git/HEAD');
    origin.intercept = undefined;
    await eventually(async () => (await statusOf(stack)).totals.failed > 0);
    const { samples } = await scrape(stack.service);
    const { panels } = JSON.parse(shipped('envoy/monitoring/dashboard.json'));
    for (const { expr } of [...rules(), ...panels.flatMap(({ targets }) => targets)]) {
      const selectors = [...expr.matchAll(/\b((?:cachew|process|nodejs)_\w+)(?:\{([^}]*)\})?/g)];
      assert.ok(selectors.length > 0, expr);
      const known = new Set(['job', 'instance']);
      for (const [, name, matchers = ''] of selectors) {
        const sample = samples.find((each) => each.name === name);
        assert.ok(sample, `there is no metric ${name}`);
        for (const label of matchers.match(/\w+(?=[=!])/g) ?? [])
          assert.ok(label === 'job' || label in sample.labels, `${name} has no label ${label}`);
        for (const label of Object.keys(sample.labels)) known.add(label);
      }
      for (const [, list] of expr.matchAll(/by \(([^)]*)\)/g))
        assert.ok(
          list.split(', ').every((label) => known.has(label)),
          expr,
        );
    }
  });

  it('the page explains every reason that the page on git names', () => {
    const [table] = /^\| `fresh-refs`.*?\n\n/ms.exec(shipped('docs/git.md'));
    const words = table.match(/^\|[^|]+/gm).flatMap((cell) => cell.match(/[\w-]+/g));
    assert.deepEqual(
      [...words, 'mirror'].filter((word) => !REASON_MEANINGS.has(word)),
      [],
    );
  });

  it('the manual has every metric, alert and reason', async () => {
    const metrics = [...(await scrape(stack.service)).text.matchAll(/^# TYPE (cachew_\w+)/gm)].map(([, name]) => name);
    const manual = shipped('docs/status.md') + shipped('docs/monitoring.md');
    const names = [...metrics, ...rules().map(({ alert }) => alert), ...REASON_MEANINGS.keys()];
    assert.deepEqual(
      names.filter((name) => !manual.includes(`\`${name}\``)),
      [],
    );
  });
});
