// What the metrics, the status page's history and the log cost beside a small hit through Envoy.
import assert from 'node:assert/strict';
import { Agent } from 'node:http';
import { setImmediate as turn } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { fetchPost } from '../test/support/git.ts';
import { startGitOrigin } from '../test/support/git-origin.ts';
import { launch } from '../test/support/process.ts';
import { eventually } from '../test/support/scratch.ts';
import { startStack } from '../test/support/stack.ts';
import { cpuUsOf, figure, report, sideBySide } from './support/measure.ts';

const HITS = 4000;
const CONNECTIONS = 10;
const REPLAYED_HITS = 100_000;

/**
 * Emits what a small hit emits, to the service's own listeners, and prints the CPU time for each. It has a process of its
 * own because the log goes to standard error. The compiled code is used, since that is what the service runs.
 */
async function replay(parts) {
  const load = (name) => import(`../dist/telemetry/${name}.js`);
  const { Events, Exposition, History, RecentRequests, countEvents, createLogger, logRequests } = Object.assign(
    {},
    ...(await Promise.all(['events', 'exposition', 'history', 'recent-requests', 'event-metrics', 'log'].map(load))),
  );
  const events = new Events();
  if (parts.includes('log')) logRequests(events, createLogger({ level: 'info' }));
  if (parts.includes('metrics')) {
    countEvents(events, new Exposition(), ['memory']);
    new History(events);
    new RecentRequests(events);
  }
  let before;
  for (let done = -REPLAYED_HITS / 5; done < REPLAYED_HITS; done++) {
    if (done === 0) before = process.cpuUsage();
    const repository = `git.test/acme/app-${done % 100}`;
    events.emit('policyDecision', 'allow');
    events.emit('tierLookup', 'memory', true);
    events.emit('gitFetch', { version: 2, wants: 1, haves: 0, shallows: 0, deepen: true, filter: false });
    events.emit('request', {
      requestId: '0b9e3c1e-5b0f-4d6b-9d51-6f0d3c6a7f11',
      method: 'POST',
      host: 'cachew.example.com',
      path: `/git/${repository}.git/git-upload-pack`,
      client: '10.0.0.1',
      protocol: 'git',
      repository,
      origin: 'git.test',
      kind: 'body',
      via: 'answer',
      result: 'hit',
      reason: 'held',
      status: 200,
      bytes: 1234,
      durationMs: (done % 50) / 10,
    });
    if (done % 40 === 0) await turn();
  }
  const { user, system } = process.cpuUsage(before);
  console.log((user + system) / REPLAYED_HITS);
}

async function replayUs(...parts) {
  const args = ['--import', 'tsx', fileURLToPath(import.meta.url), ...parts];
  const program = launch(process.execPath, args, { quiet: true });
  assert.equal(await program.exited, 0);
  return Number(program.stdout);
}

async function compare() {
  const origin = await startGitOrigin();
  const head = await (await origin.create('app.git')).head();
  const stack = await startStack({ config: `${origin.block()}strategy git { grant-ttl = "1h" }`, quiet: true });
  const agent = new Agent({ keepAlive: true });
  const post = { ...fetchPost([`want ${head}`]), agent };
  const isHit = async () => /; hit/.test((await stack.request('/test/app.git/git-upload-pack', post)).cacheStatus);
  await eventually(isHit);
  async function client() {
    for (let done = 0; done < HITS / CONNECTIONS; done++) assert.ok(await isHit());
  }
  async function hitUs() {
    const before = cpuUsOf(stack.service.pid);
    await Promise.all(Array.from({ length: CONNECTIONS }, client));
    return (cpuUsOf(stack.service.pid) - before) / HITS;
  }
  await hitUs();
  const us = await sideBySide(3, {
    hit: hitUs,
    metrics: () => replayUs('metrics'),
    both: () => replayUs('metrics', 'log'),
  });
  const from = (cost) => `${figure(cost)} µs against ${figure(us.hit)} µs of the service's CPU`;
  report('metrics and history', (100 * us.metrics) / us.hit, '% of a small hit', { from: from(us.metrics) });
  report('those and the log', (100 * us.both) / us.hit, '% of a small hit', { atMost: 10, from: from(us.both) });
  agent.destroy();
  await Promise.all([stack.close(), origin.close()]);
}

await (process.argv.length > 2 ? replay(process.argv.slice(2)) : compare());
