// Limits that last a real minute, under the default timeouts.
import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { sendFile } from '../downloads/support.ts';
import { fetchCommit, loginAs, withStack } from '../mirror/support.ts';
import { uploadPackPost, v2Body } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { eventually } from '../support/scratch.ts';

const LS_REFS = v2Body('ls-refs', []);

async function originFor(t) {
  const origin = await startGitOrigin();
  t.after(origin.close);
  return { origin, id: await (await origin.create('app.git', { commits: 1 })).head() };
}

describe('a limit of a minute', { concurrency: true, timeout: 200_000 }, () => {
  it('is waited out by an access check, which the origin has only 30 s to answer', async (t) => {
    const { origin, id } = await originFor(t);
    origin.readers.set('app.git', new Set(['first', 'second']));
    await withStack({ config: origin.block() }, async ({ url }) => {
      await fetchCommit(`${url}/test/app.git`, id, loginAs('first'));
      origin.interceptCommand = (command, _, response) => {
        if (command !== 'proof') return false;
        origin.interceptCommand = undefined;
        return response.writeHead(429, { 'retry-after': '60' }).end();
      };
      const { requests } = await origin.count(() => fetchCommit(`${url}/test/app.git`, id, loginAs('second')));
      assert.deepEqual(
        requests.map(({ command, status }) => `${command} ${status}`),
        ['advertisement 200', 'proof 429', 'proof 200'],
      );
    });
  });

  it('that is never stated is backed off from six times, and then fails callers at once', async (t) => {
    const { origin } = await originFor(t);
    origin.intercept = (_, response) => response.writeHead(429).end();
    await withStack({ config: origin.block() }, async ({ request }) => {
      for (const _ of [1, 2]) {
        assert.equal((await request('/test/app.git/git-upload-pack', uploadPackPost(LS_REFS))).status, 429);
        assert.equal(origin.requests.length, 7);
      }
    });
  });

  it('in a budget is shared fairly, with warming last, and makes no held file stale', async (t) => {
    const { origin } = await originFor(t);
    const times = [];
    let content = 'old';
    origin.intercept = (request, response) =>
      times.push(Date.now()) && request.url === '/file' && sendFile(request, response, content);
    const config = `${origin.block('requests-per-minute = 4\nhermit = true')}strategy hermit {}
      strategy git { warm = ["${origin.url}/app.git"] }`;
    await withStack({ config }, async ({ request }) => {
      const list = (authorization, localAddress) =>
        request('/test/app.git/git-upload-pack', { ...uploadPackPost(LS_REFS, { authorization }), localAddress });
      // Warming needs three requests, and may have half of the budget.
      await eventually(() => times.length === 2);
      await request('/hermit/git.test/file');
      content = 'new';
      const greedy = Array.from({ length: 12 }, (_, index) => list(`greedy-${index}`, '127.0.0.2').catch(() => {}));
      await Promise.race(greedy);
      const [file, modest] = await Promise.all([request('/hermit/git.test/file'), list('modest', '127.0.0.3')]);
      assert.deepEqual([file.text, modest.status], ['new', 200]);
      assert.ok(origin.requests.length <= 8, 'the others waited behind all of the greedy caller');
      assert.ok(!origin.requests.some(({ command }) => command === 'fetch'), 'warming went before a caller');
      for (const [index, time] of times.slice(4).entries()) assert.ok(time - times[index] >= 60_000);
    });
  });
});
