import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { mustRun } from '../../test/support/process.ts';
import { scratch } from '../../test/support/scratch.ts';
import { debianTool } from '../../test/support/tools.ts';

/** Sends all the requests at once from one curl, which discards the bodies. `seconds` is the slowest one's time. */
export async function burst(url, requests) {
  const directory = scratch('burst');
  const transfers = requests.map(({ body, headers = {} }, index) => {
    if (body) writeFileSync(join(directory, `${index}`), body);
    return [
      ...Object.entries(headers).flatMap(([name, value]) => ['-H', `${name}: ${value}`]),
      ...(body ? ['--data-binary', `@${index}`] : []),
      ...['-sS', '-o', '/dev/null', '-w', '%{http_code} %{time_starttransfer} %{time_total}\n', url],
    ];
  });
  const args = [
    '--parallel',
    '--parallel-immediate',
    '--parallel-max',
    '300',
    ...transfers.flatMap((transfer, index) => (index ? ['--next', ...transfer] : transfer)),
  ];
  const output = await mustRun(await debianTool('curl', 'curl'), args, { cwd: directory });
  const rows = output.split('\n').map((row) => row.split(' ').map(Number));
  assert.deepEqual(
    rows.map(([status]) => status),
    requests.map(() => 200),
  );
  return { seconds: Math.max(...rows.map((row) => row[2])), firstByteMs: 1000 * rows[0][1] };
}

/** Gives what wrk prints. Any answer but a success fails the run. */
async function wrk(url, { method = 'GET', headers = {}, body = undefined }, args) {
  const script = join(scratch('wrk'), 'request.lua');
  const headerLines = Object.entries(headers).map(
    ([name, value]) => `wrk.headers[${JSON.stringify(name)}] = ${JSON.stringify(value)}`,
  );
  writeFileSync(
    script,
    [`wrk.method = "${method}"`, ...headerLines, body ? `wrk.body = ${JSON.stringify(String(body))}` : ''].join('\n'),
  );
  const output = await mustRun(await debianTool('wrk', 'wrk'), ['-t1', ...args, '-s', script, url]);
  assert.doesNotMatch(output, /Non-2xx|Socket errors/);
  return output;
}

/** Over 32 connections. */
export async function requestsPerSecond(url, request = {}, seconds = 5) {
  return Number(/Requests\/sec:\s*([\d.]+)/.exec(await wrk(url, request, ['-c32', `-d${seconds}s`]))[1]);
}

/** Of one request after another. */
export async function medianLatencyMs(url, request, seconds) {
  const output = await wrk(url, request, ['-c1', `-d${seconds}s`, '--latency']);
  const [, value, unit] = /^\s*50%\s+([\d.]+)(us|ms|s)/m.exec(output);
  return Number(value) * { us: 0.001, ms: 1, s: 1000 }[unit];
}
