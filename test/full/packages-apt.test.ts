import assert from 'node:assert/strict';
import { it } from 'node:test';
import { startFront } from '../packages/front.ts';
import { settingsOf } from '../packages/real-clients.ts';
import { apt } from '../packages/registries/apt.ts';
import { startStack } from '../support/stack.ts';

it('apt reaches an http:// repository through the proxy', async (t) => {
  const server = await apt.start(false);
  t.after(server.close);
  const front = await startFront(server.url);
  t.after(front.close);
  const stack = await startStack({
    config: `origin "apt.test" { url = "${front.url}" }\nstrategy apt "http://apt.test/debian" {}\nstrategy proxy {}`,
  });
  t.after(stack.close);
  await apt.publish(server, 'tool', '1.0');
  const job = { env: await settingsOf(stack), url: 'http://apt.test/debian' };
  for (const _ of [1, 2]) assert.equal((await apt.clients['apt-get'].install(job, 'tool')).version, '1.0');
  assert.equal(front.requests.filter(({ url }) => apt.isFile(url)).length, 1);
});
