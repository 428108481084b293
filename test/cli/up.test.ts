import assert from 'node:assert/strict';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, it } from 'node:test';
import { VERSION } from '../../src/base/package.ts';
import { clone, GIT_ENV } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic, request } from '../support/http.ts';
import { CLI, cachew, freePort, launch, mustRun } from '../support/process.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startEnvoy } from '../support/stack.ts';

let origin;

before(async () => {
  origin = await startGitOrigin();
  await origin.create('app.git');
});
after(() => origin.close());

function writeConfig(text) {
  const file = join(scratch("it's a folder"), 'cachew.hcl');
  writeFileSync(file, text);
  return file;
}

async function up(t, config, file = writeConfig(config)) {
  const program = launch(process.execPath, [CLI, 'up', '--config', file]);
  t.after(() => program.stop('SIGTERM'));
  await eventually(() => program.ended || program.stdout.includes('git setup'));
  return program;
}

const childrenOf = (pid) =>
  readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean).map(Number);
const groupOf = (pid) => readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ')[2];

it('up prints lines that send git through its TLS with a job’s token, restarts Envoy, and leaves none behind', async (t) => {
  const port = await freePort();
  const program = await up(t, `${origin.block()}bind = "127.0.0.1:${port}"\ntls { bind = "127.0.0.1:0" }`);
  const env = { ...GIT_ENV, GIT_CONFIG_GLOBAL: join(scratch(), 'gitconfig') };
  const lines = program.stdout.split('\n').filter((line) => line.startsWith('  '));
  assert.match(lines[0], / --url https:\/\/127\.0\.0\.1:\d+ /);
  await mustRun('sh', ['-ec', lines.join('\n')], { env });
  // As actions/checkout gives its token.
  await origin.create('private.git');
  origin.readers.set('private.git', new Set([basic('x-access-token', 'job')]));
  const config = { 'http.https://git.test/.extraheader': `AUTHORIZATION: ${basic('x-access-token', 'job')}` };
  const cloneByOriginUrl = () => origin.count(() => clone('https://git.test/private.git', [], { env, config }));
  assert.deepEqual([(await cloneByOriginUrl()).packs, (await cloneByOriginUrl()).packs], [1, 0]);

  const [first] = childrenOf(program.pid);
  assert.equal(groupOf(first), groupOf(program.pid));
  process.kill(first, 'SIGKILL');
  await eventually(() => !existsSync(`/proc/${first}`));
  await eventually(async () => (await request(`http://127.0.0.1:${port}`, '/_readiness')).status === 200);
  const [second] = childrenOf(program.pid);
  assert.equal(await program.stop('SIGTERM'), 0);
  assert.equal(existsSync(`/proc/${second}`), false);
});

it('two ups run side by side, and a third on a port that is taken says so and ends', async (t) => {
  const configs = [await freePort(), await freePort()].map((port) => `${origin.block()}bind = "127.0.0.1:${port}"`);
  for (const program of await Promise.all(configs.map((config) => up(t, config)))) {
    await clone(`${/ready at (\S+)/.exec(program.stdout)[1]}/test/app.git`);
  }
  const third = await up(t, configs[0]);
  assert.equal(await third.exited, 1);
  assert.match(third.stderr, /Envoy did not start[\s\S]*Address already in use/);
});

it('after kill -9 of up, Envoy goes on forwarding, and the next up takes its place', async (t) => {
  const port = await freePort();
  const file = writeConfig(`${origin.block()}bind = "127.0.0.1:${port}"`);
  const killed = await up(t, undefined, file);
  const [orphan] = childrenOf(killed.pid);
  const running = () => existsSync(`/proc/${orphan}`) && !readFileSync(`/proc/${orphan}/stat`, 'utf8').includes(') Z');
  t.after(() => running() && process.kill(orphan, 'SIGKILL'));
  await killed.stop('SIGKILL');
  await clone(`http://127.0.0.1:${port}/test/app.git`);
  const next = await up(t, undefined, file);
  assert.match(next.stdout + next.stderr, /ready at/);
  await eventually(() => !running());
});

it('what envoy-config prints works with serve', async (t) => {
  const [port, extproc, stream] = [await freePort(), await freePort(), await freePort()];
  const file = writeConfig(`${origin.block()}bind = "127.0.0.1:${port}"
    listen { extproc = "127.0.0.1:${extproc}" stream = "127.0.0.1:${stream}" }`);
  const service = launch(process.execPath, [CLI, 'serve', '--config', file]);
  t.after(() => service.stop());
  const envoy = await startEnvoy((await cachew(['envoy-config', '--config', file])).stdout, port);
  t.after(() => envoy.stop());
  await eventually(() => service.stderr.includes('"ready"'));
  await clone(`http://127.0.0.1:${port}/test/app.git`);
  assert.equal((await origin.count(() => clone(`http://127.0.0.1:${port}/test/app.git`))).packs, 0);
});

it('check exits with 0 or 1, and names the cause', async () => {
  const check = (text) => cachew(['check', '--config', writeConfig(text)]);
  assert.equal((await check(origin.block())).code, 0);
  const cases = [
    ['\nstrategy git {\n grant-tl = "1m"\n}', /cachew\.hcl:3: grant-tl is unknown; did you mean "grant-ttl"\?/],
    [origin.block('ca-file = "./missing.pem"'), /ca-file .*missing\.pem/],
    ['tls {\n cert-file = "cachew.hcl"\n key-file = "cachew.hcl"\n}', /cert-file and key-file cannot be used/],
  ];
  for (const [text, message] of cases) {
    const { code, stderr } = await check(text);
    assert.equal(code, 1);
    assert.match(stderr, message);
  }
  assert.match((await cachew(['check', '--config', scratch()])).stderr, /cannot read the config/);
});

it('has --version and --help, and refuses an unknown command', async () => {
  assert.equal((await cachew(['--version'])).stdout.trim(), VERSION);
  assert.match((await cachew(['up', '--help'])).stdout, /--config/);
  const { code, stderr } = await cachew(['serv']);
  assert.equal(code, 1);
  assert.match(stderr, /Did you mean .*serve/);
});
