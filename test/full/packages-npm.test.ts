import assert from 'node:assert/strict';
import { it } from 'node:test';
import { startFront } from '../packages/front.ts';
import { describeRegistry, settingsOf } from '../packages/real-clients.ts';
import { npm } from '../packages/registries/npm.ts';
import { startStack } from '../support/stack.ts';

describeRegistry(npm);

it("with rewrite-links = false a lock file has the registry's URLs, and npm ci asks the origin nothing", async (t) => {
  const server = await npm.start(false);
  t.after(server.close);
  const front = await startFront(server.url);
  t.after(front.close);
  const stack = await startStack({ config: `strategy npm "${front.url}" { rewrite-links = false }` });
  t.after(stack.close);
  const direct = { env: {}, url: front.url };
  await npm.publish(server, 'lib', '1.0.0', { ...direct, login: 'ann:pw' });
  const job = { env: await settingsOf(stack) };

  const { lock } = await npm.clients.npm.install(job, 'lib');
  assert.ok(lock.includes(`"${front.url}/lib/-/lib-1.0.0.tgz"`));
  const asked = front.requests.length;
  await npm.clients.npm.install(job, 'lib', lock);
  assert.equal(front.requests.length, asked);
  assert.equal((await npm.clients.npm.install(direct, 'lib', lock)).version, '1.0.0');
});
