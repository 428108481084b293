// 300 CI jobs against an origin that allows 60 requests a minute, direct and through an empty cache.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { git } from '../test/support/git.ts';
import { startGitOrigin } from '../test/support/git-origin.ts';
import { basic } from '../test/support/http.ts';
import { scratch } from '../test/support/scratch.ts';
import { startStack } from '../test/support/stack.ts';
import { figure, median, report } from './support/measure.ts';

const REQUESTS_A_MINUTE = 60;
const ROUND_TRIP_MS = 150;
const PUSHES = 25;
const PUSHES_WITHIN_MS = 120_000;
const JOBS_START_WITHIN_MS = 5000;
const TOKEN = 'shared';
/** `share` is of the pushes. */
const REPOSITORIES = [
  { name: 'monorepo.git', share: 0.4, token: TOKEN },
  { name: 'service.git', share: 0.2, token: TOKEN },
  { name: 'infra.git', share: 0.1, token: TOKEN },
  { name: 'sdk.git', share: 0.2 },
  { name: 'docs.git', share: 0.1 },
];

const withLogin = (url, token) => url.replace('//', token ? `//ci:${token}@` : '//');

/** Each gives the commit that it got. */
const JOBS = {
  /** actions/checkout names the commit, and sends its token unasked. */
  async checkout({ url, token, commit, cwd }) {
    const config = token ? { 'http.extraHeader': `Authorization: ${basic('ci', token)}` } : {};
    await git(['init', '-q'], { cwd });
    await git(['fetch', '-q', '--no-tags', '--depth=1', url, `+${commit}:refs/remotes/origin/main`], { cwd, config });
    return git(['rev-parse', 'origin/main'], { cwd });
  },
  /** GitLab's runner and Jenkins fetch a branch. */
  async branch({ url, token, cwd }) {
    await git(['init', '-q'], { cwd });
    await git(['fetch', '-q', '--depth=20', withLogin(url, token), '+refs/heads/main:refs/remotes/origin/main'], {
      cwd,
    });
    return git(['rev-parse', 'origin/main'], { cwd });
  },
  shallow: (job) => cloneWith(['--depth=1'], job),
  full: (job) => cloneWith([], job),
};
/** What each push starts. */
const PIPELINE = Object.entries({ checkout: 6, shallow: 3, branch: 2, full: 1 }).flatMap(([kind, count]) =>
  Array(count).fill(kind),
);

async function cloneWith(flags, { url, token, cwd }) {
  await git(['clone', '-q', ...flags, withLogin(url, token), cwd]);
  return git(['rev-parse', 'HEAD'], { cwd });
}

/** From 0 to 1, and the same in every run. */
const chance = (...name) => createHash('sha256').update(name.join()).digest().readUInt32BE() / 2 ** 32;

function repositoryOf(push) {
  let left = chance('repository', push);
  return REPOSITORIES.find(({ share }) => {
    left -= share;
    return left < 0;
  });
}

/** One limit for all callers, counted by the minute. */
function limit(origin) {
  let [endsAtMs, used] = [0, 0];
  origin.intercept = async (_, response) => {
    if (Date.now() >= endsAtMs) [endsAtMs, used] = [Date.now() + 60_000, 0];
    const retryAfter = ++used > REQUESTS_A_MINUTE && Math.ceil((endsAtMs - Date.now()) / 1000);
    await sleep(ROUND_TRIP_MS);
    return retryAfter !== false && response.writeHead(429, { 'retry-after': retryAfter }).end();
  };
}

/** Gives the seconds that the job took, or `undefined` if every try failed. */
async function runJob(kind, job, history, tries) {
  const startedAtMs = Date.now();
  for (let attempt = 1; attempt <= tries; attempt++) {
    const got = await JOBS[kind]({ ...job, cwd: scratch('job') }).catch(() => undefined);
    if (got) assert.ok(history.indexOf(got) >= history.indexOf(job.commit), `a ${kind} job got an old commit`);
    if (got) return (Date.now() - startedAtMs) / 1000;
    if (attempt < tries) await sleep(10_000 + 10_000 * chance('retry', job.commit, kind, attempt));
  }
  return undefined;
}

async function run({ cached, limited, tries }) {
  const origin = await startGitOrigin();
  const repositories = new Map();
  for (const { name, token } of REPOSITORIES) {
    const repository = await origin.create(name, { commits: 30 });
    await repository.tag('v1', 'HEAD~25');
    repositories.set(name, { repository, history: [], pushing: Promise.resolve() });
    if (token) origin.readers.set(name, new Set([basic('ci', token)]));
  }
  const stack = cached ? await startStack({ config: origin.block(), quiet: true }) : undefined;
  if (limited) limit(origin);

  async function pipeline(push) {
    const { name, token } = repositoryOf(push);
    const state = repositories.get(name);
    await sleep(PUSHES_WITHIN_MS * chance('push', push));
    state.pushing = state.pushing.then(async () => {
      state.history.push(await state.repository.commit(undefined, { publish: false }));
      await (push % 5 === 0 ? state.repository.tag(`release-${push}`) : state.repository.publish());
      return state.history.at(-1);
    });
    const job = { url: `${stack ? `${stack.url}/test` : origin.url}/${name}`, token, commit: await state.pushing };
    return Promise.all(
      PIPELINE.map(async (kind, index) => {
        await sleep(JOBS_START_WITHIN_MS * chance('start', push, index));
        return runJob(kind, job, state.history, tries);
      }),
    );
  }

  const times = (await Promise.all(Array.from({ length: PUSHES }, (_, push) => pipeline(push)))).flat();
  await Promise.all([stack?.close(), origin.close()]);
  const counts = {};
  for (const { status, command = 'login challenge' } of origin.requests) {
    const kind = status === 429 ? 'refused' : command;
    counts[kind] = (counts[kind] ?? 0) + 1;
  }
  const done = times.filter((time) => time !== undefined);
  const kinds = Object.entries(counts).map(([kind, count]) => `${count} ${kind}`);
  return {
    requests: origin.requests.length,
    failed: times.length - done.length,
    from: `${kinds.join(', ')}; median job ${figure(median(done))} s, longest ${figure(Math.max(...done))} s`,
  };
}

const needed = await run({ cached: false, limited: false, tries: 1 });
report('Direct, with no limit', needed.requests, 'requests', needed);
const direct = await run({ cached: false, limited: true, tries: 3 });
report('Direct, three tries for each job', direct.requests, 'requests', direct);
const cached = await run({ cached: true, limited: true, tries: 1 });
report('Through the cache, one try', cached.requests, 'requests', cached);
console.log(
  `Of ${PUSHES * PIPELINE.length} jobs, ${direct.failed} failed direct and ${cached.failed} through the cache`,
);
report('Fewer than direct', direct.requests / cached.requests, 'times', { atLeast: 5 });
report('Fewer than the jobs need with no limit', needed.requests / cached.requests, 'times', { atLeast: 5 });
assert.deepEqual([needed.failed, cached.failed], [0, 0]);
