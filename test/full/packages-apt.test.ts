import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { it } from 'node:test';
import { startFront } from '../packages/front.ts';
import { settingsOf } from '../packages/real-clients.ts';
import { apt, buildDeb, scanPackages } from '../packages/registries/apt.ts';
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

it('apt reads a flat repository, whose paths hold /./, by prefix and in place', async (t) => {
  const server = await apt.start(false);
  t.after(server.close);
  const folder = join(server.root, 'flat');
  await buildDeb(folder, 'tool', '1.0');
  writeFileSync(join(folder, 'Packages'), await scanPackages(folder, '.'));
  const front = await startFront(server.url);
  t.after(front.close);
  const stack = await startStack({
    config: `origin "localhost" { url = "${front.url}" }\nstrategy apt "http://localhost/flat" {}`,
  });
  t.after(stack.close);
  for (const url of [`${stack.url}/localhost/flat`, `http://localhost:${stack.port}/flat`])
    assert.equal((await apt.clients['apt-get'].install({ env: {}, url, suite: './' }, 'tool')).version, '1.0');
  assert.equal(front.requests.filter(({ url }) => apt.isFile(url)).length, 1);
});
