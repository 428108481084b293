// The health checks of the generated Envoy config.
import assert from 'node:assert/strict';
import { after, before, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { createLarge, heldClone } from '../service/reload-support.ts';
import { clone } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

let origin;
let stack;

/** Each goes through the hook and the stream port, which Envoy checks apart. */
async function statuses() {
  const answers = await Promise.all(Array.from({ length: 12 }, () => stack.request('/api/v1/checks/stream')));
  return answers.map(({ status }) => status);
}

before(async () => {
  origin = await startGitOrigin();
  await Promise.all([origin.create('app.git'), createLarge(origin, 'large.git')]);
});
after(() => origin.close());

async function start(t, replicas) {
  const config = `${origin.block()}on-failure = "deny"\nticket-secret = "shared by the replicas"`;
  stack = await startStack({ config, replicas, healthChecks: true });
  t.after(stack.close);
}

it('the one replica of three that is left gets every request', async (t) => {
  await start(t, 3);
  await Promise.all(stack.replicas.slice(1).map((replica) => replica.stop()));
  await eventually(async () => (await statuses()).every((status) => status === 200));
  await clone(`${stack.url}/test/app.git`);
  assert.doesNotMatch(stack.service.output, /_readiness/);
});

it('an idle replica goes on serving until Envoy has seen that it drains', async (t) => {
  await start(t, 3);
  // Long enough for each to count as healthy, and as idle.
  await sleep(2500);
  let exitCode;
  void stack.service.stop('SIGTERM').then((code) => {
    exitCode = code;
  });
  await eventually(() => stack.service.output.includes('draining'));
  do assert.deepEqual(new Set(await statuses()), new Set([200]));
  while (exitCode === undefined);
  assert.deepEqual([exitCode, new Set(await statuses())], [0, new Set([200])]);
});

it('the only replica serves while it drains, and again as soon as it has started', async (t) => {
  await start(t, 1);
  const held = await heldClone(origin, `${stack.url}/test/large.git`);
  const exited = stack.service.stop('SIGTERM');
  await eventually(() => stack.service.output.includes('draining'));
  // Long enough for Envoy to see it fail, and well inside the 5 s for which it goes on taking requests.
  const untilMs = Date.now() + 2000;
  while (Date.now() < untilMs) assert.deepEqual(new Set(await statuses()), new Set([200]));
  await held.finish();
  assert.equal(await exited, 0);
  assert.deepEqual(new Set(await statuses()), new Set([500]));
  await stack.service.start();
  assert.deepEqual(new Set(await statuses()), new Set([200]));
  assert.equal((await origin.count(() => clone(`${stack.url}/test/large.git`))).packs, 0);
});
