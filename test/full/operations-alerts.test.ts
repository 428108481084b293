import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, it } from 'node:test';
import { parse, stringify } from 'yaml';
import { packagedFile } from '../../src/base/package.ts';
import { scrape } from '../operations/support.ts';
import { clone } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { mustRun } from '../support/process.ts';
import { scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { debianTool } from '../support/tools.ts';

const ALERTS = packagedFile('envoy/monitoring/alerts.yaml');
let promtool;

before(async () => {
  promtool = await debianTool('promtool', 'prometheus');
});

function written(value) {
  const file = join(scratch(), 'file.yaml');
  writeFileSync(file, stringify(value, { aliasDuplicateObjects: false }));
  return file;
}

it('promtool accepts a real scrape', async () => {
  const origin = await startGitOrigin();
  await origin.create('app.git');
  const stack = await startStack({ config: `${origin.block()}strategy git {}` });
  try {
    await clone(`${stack.url}/test/app.git`);
    await mustRun(promtool, ['check', 'metrics'], { input: (await scrape(stack.service)).text });
  } finally {
    await Promise.all([stack.close(), origin.close()]);
  }
});

it("promtool accepts the dashboard's queries", async () => {
  const { panels } = JSON.parse(readFileSync(packagedFile('envoy/monitoring/dashboard.json'), 'utf8'));
  const rules = panels
    .flatMap(({ targets }) => targets)
    .map(({ expr }, index) => ({ record: `query${index}`, expr: expr.replace(/\$__\w+/g, '5m') }));
  const output = await mustRun(promtool, ['check', 'rules', written({ groups: [{ name: 'dashboard', rules }] })]);
  assert.match(output, new RegExp(`${rules.length} rules found`));
});

const rising = (perMinute) => `0+${perMinute}x250`;
const steady = (value) => `${value}+0x250`;
const requests = (labels) => `cachew_requests_total{protocol="git",kind="body",${labels}}`;

const HEALTHY = {
  'cachew_build_info{}': steady(1),
  [requests('result="hit",code="2xx"')]: rising(100),
  [requests('result="miss",code="2xx"')]: rising(20),
  'cachew_requests_total{protocol="git",kind="listing",result="miss",code="2xx"}': rising(1000),
  'cachew_failed_requests_total{reason="client-left"}': rising(100),
  'cachew_origin_requests_total{origin="o",code="2xx"}': rising(100),
  'cachew_requests_total{protocol="webhook",code="2xx"}': rising(1),
  'cachew_origin_quota_limit{origin="o"}': steady(100),
  'cachew_origin_quota_remaining{origin="o"}': steady(50),
  'cachew_policy_current{}': steady(1),
  'cachew_tier_up{tier="disk"}': steady(1),
  'cachew_eviction_age_seconds_bucket{tier="memory",le="3600"}': rising(10),
  'cachew_eviction_age_seconds_bucket{tier="disk",le="86400"}': rising(10),
  'cachew_oldest_fill_seconds{}': steady(60),
  'cachew_mirror_most_packs{}': steady(10),
  'process_cpu_seconds_total{}': rising(10),
};

const FAULTS = {
  CachewDown: { 'cachew_build_info{}': '1 stale' },
  CachewErrors: { [requests('result="reply",reason="internal-error",code="5xx"')]: rising(50) },
  CachewRequestsFailing: { 'cachew_failed_requests_total{reason="origin-cut"}': rising(100) },
  CachewTicketsRefused: { [requests('result="reply",reason="bad-ticket",code="4xx"')]: rising(1) },
  CachewPolicyErrors: { 'cachew_policy_decisions_total{decision="error"}': rising(1) },
  CachewPolicyOutOfDate: { 'cachew_policy_current{}': steady(0) },
  CachewTierFailing: { 'cachew_tier_faults_total{tier="disk"}': rising(10) },
  CachewDiskShort: { [requests('result="pass",reason="disk-short",code="2xx"')]: rising(1) },
  CachewDiskTooSmall: { 'cachew_eviction_age_seconds_bucket{tier="disk",le="3600"}': rising(1) },
  CachewHitRateLow: { [requests('result="miss",code="2xx"')]: rising(1000) },
  CachewOriginFailing: {
    'cachew_origin_requests_total{origin="o",code="none"}': rising(50),
    [requests('result="reply",reason="origin-unreachable",code="5xx"')]: rising(50),
  },
  CachewOriginThrottling: { 'cachew_origin_state{origin="o",state="throttling"}': steady(1) },
  CachewOriginQuotaLow: { 'cachew_origin_quota_remaining{origin="o"}': steady(3) },
  CachewFillStuck: { 'cachew_oldest_fill_seconds{}': rising(60) },
  CachewConfigRefused: { 'cachew_problems{topic="config"}': steady(1) },
  CachewMirrorFailing: { 'cachew_mirrors_failing{}': steady(1) },
  CachewMirrorFragmented: { 'cachew_mirror_most_packs{}': steady(150) },
  CachewWebhooksRefused: { 'cachew_requests_total{protocol="webhook",code="4xx"}': rising(5) },
  CachewBusy: { 'process_cpu_seconds_total{}': rising(59) },
};

it('each alert fires for its own fault alone, and none for a healthy cache', async () => {
  const names = parse(readFileSync(ALERTS, 'utf8')).groups.flatMap(({ rules }) => rules.map(({ alert }) => alert));
  assert.deepEqual(Object.keys(FAULTS), names);
  const tests = [undefined, ...names].map((name) => ({
    interval: '1m',
    input_series: Object.entries({ ...HEALTHY, ...FAULTS[name] }).map(([series, values]) => ({
      series: series.replace('{', '{job="cachew",instance="one",'),
      values,
    })),
    promql_expr_test: [
      {
        expr: 'count by (alertname) (ALERTS{alertstate="firing"})',
        eval_time: '4h',
        exp_samples: name ? [{ labels: `{alertname="${name}"}`, value: 1 }] : [],
      },
    ],
  }));
  const file = written({ rule_files: [ALERTS], evaluation_interval: '5m', tests });
  assert.match(await mustRun(promtool, ['test', 'rules', file]), /SUCCESS/);
});
