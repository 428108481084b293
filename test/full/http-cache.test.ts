/** The http-cache-tests suite, through real Envoy and `strategy host` in place. */
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { it } from 'node:test';
import { packagedFile } from '../../src/base/package.ts';
import { freePort, isListening, launch, mustRun } from '../support/process.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';
import { npmPackage } from '../support/tools.ts';

const SUITE = await npmPackage('http-cache-tests', '0.4.5');
const { determineTestResult } = await import(join(SUITE, 'lib/display.mjs'));
const { default: suites } = await import(join(SUITE, 'tests/index.mjs'));
const AT_LEAST = 135;
/** The suite labels each request with these, and tests `Vary` with the last five. */
const SUITE_HEADERS = ['Test-Name', 'Test-ID', 'Req-Num', 'Foo', 'Bar', 'Baz', 'Abc', 'Other'];

/** The suite's server would listen on every interface. */
const LOOPBACK_ONLY = `
const { Server } = require('node:net');
const listen = Server.prototype.listen;
Server.prototype.listen = function (port) { return listen.call(this, Number(port), '127.0.0.1'); };`;

it('passes the required tests of http-cache-tests, but for those that the manual explains', async (t) => {
  const directory = scratch('http-cache');
  writeFileSync(join(directory, 'loopback.cjs'), LOOPBACK_ONLY);
  const port = await freePort();
  const server = launch(process.execPath, ['-r', join(directory, 'loopback.cjs'), 'server/server.mjs'], {
    cwd: SUITE,
    env: { npm_config_protocol: 'http', npm_config_port: String(port), npm_config_pidfile: join(directory, 'pid') },
  });
  t.after(() => server.stop());
  await eventually(() => isListening(port), "the suite's server");
  const stack = await startStack({
    config: `origin "127.0.0.1" { url = "http://127.0.0.1:${port}" }\nstrategy host "https://127.0.0.1" { harmless-headers = ${JSON.stringify(SUITE_HEADERS)} }`,
  });
  t.after(() => stack.close());

  // The suite's own runner starts a hundred tests at once, and on a busy machine two-second lifetimes then run out.
  const runner = `
    import fetch from 'node-fetch';
    import { getResults, runTests } from './client/runner.mjs';
    import suites from './tests/index.mjs';
    await runTests(suites, fetch, false, process.argv[1], 20);
    console.log(JSON.stringify(getResults()));`;
  const args = ['--no-warnings', '--input-type=module', '-e', runner, stack.url];
  const results = JSON.parse(await mustRun(process.execPath, args, { cwd: SUITE, timeout: 600_000 }));

  const tests = suites.flatMap((suite) => suite.tests).filter((test) => !test.browser_only);
  const pass = determineTestResult([{ tests: [{ id: 'example' }] }], 'example', { example: true });
  const failing = (kind) =>
    tests.filter(
      (test) => (test.kind ?? 'required') === kind && determineTestResult(suites, test.id, results) !== pass,
    );
  const count = (kind) => tests.filter((test) => (test.kind ?? 'required') === kind).length;
  for (const kind of ['required', 'optimal'])
    t.diagnostic(`${kind}: ${count(kind) - failing(kind).length} of ${count(kind)}`);
  for (const { id } of failing('required')) t.diagnostic(`${id}: ${results[id]}`);

  assert.ok(count('required') - failing('required').length >= AT_LEAST);
  const manual = readFileSync(packagedFile('docs/downloads.md'), 'utf8');
  const unexplained = failing('required').filter(({ id }) => !manual.includes(`\`${id}\``));
  assert.deepEqual(
    unexplained.map(({ id }) => id),
    [],
  );
});
