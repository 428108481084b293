/** An origin that is not git's own server. It speaks only v0, demands some capabilities, and refuses a want with a 500. */
import assert from 'node:assert/strict';
import { after, before, it } from 'node:test';
import { createMachine } from '../client/machine.ts';
import { assertLikeClone, restoreWith } from '../snapshots/support.ts';
import { assertSameRepository, clone, createRepository, git } from '../support/git.ts';
import { freePort, isListening, launch } from '../support/process.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { pipPackage } from '../support/tools.ts';

const SERVER = `
import sys
from dulwich.repo import Repo
from dulwich.server import DictBackend
from dulwich.web import make_wsgi_chain
from wsgiref.simple_server import make_server
backend = DictBackend({name: Repo(sys.argv[2]) for name in ['/packs.git', '/mirrored.git']})
make_server('127.0.0.1', int(sys.argv[1]), make_wsgi_chain(backend)).serve_forever()
`;
let repository;
let server;
let originUrl;
let stack;

before(async () => {
  repository = await createRepository(scratch('origin'), { commits: 6 });
  await repository.tag('v1', 'HEAD~3');
  const port = await freePort();
  const env = { PYTHONPATH: await pipPackage('dulwich==1.*') };
  server = launch('python3', ['-c', SERVER, String(port), repository.path], { env });
  await eventually(() => isListening(port), 'dulwich');
  originUrl = `http://127.0.0.1:${port}`;
  const strategy = 'strategy git {\n mirror = "always"\n repository "git.test/packs" { mirror = "never" }\n}';
  stack = await startStack({ config: `origin "git.test" {\n alias = "test"\n url = "${originUrl}"\n}\n${strategy}` });
});

after(() => Promise.all([stack.close(), server.stop()]));

async function deepened(url) {
  const cwd = await clone(url, ['--depth=1']);
  for (const flag of ['--depth=2', '--unshallow']) await git(['fetch', '-q', flag], { cwd });
  return cwd;
}

for (const name of ['packs.git', 'mirrored.git']) {
  it(`${name}: a clone that is deepened equals a direct one, the second time too`, async () => {
    const direct = await deepened(`${originUrl}/${name}`);
    for (let round = 0; round < 2; round++)
      await assertSameRepository(await deepened(`${stack.url}/test/${name}`), direct);
    assert.match(server.stderr, /Client wants invalid object/);
    assert.doesNotMatch(server.stderr, /required capability/);
  });
}

it('a snapshot is restored after a push', async () => {
  for (let round = 0; round < 2; round++) {
    await repository.commit();
    const restored = await restoreWith(createMachine(), stack.url, 'mirrored.git');
    await assertLikeClone(restored, /restored a snapshot/, `${originUrl}/mirrored.git`);
  }
});
