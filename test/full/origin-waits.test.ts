// `idle-timeout` is an hour here, so an answer shows that the shorter limit is what ended the wait.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { describe, it } from 'node:test';
import { withStack } from '../mirror/support.ts';
import { rowsUnder } from '../service/limits-page.ts';
import { fetchPost } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';

const PATIENT = 'idle-timeout = "1h"\nstrategy hermit {}\nstrategy git { mirror = "never" }';
const rows = rowsUnder('Origins');

describe('an origin that keeps the cache waiting', { concurrency: true, timeout: 120_000 }, () => {
  it('while it connects', async (t) => {
    const mute = createServer((socket) => socket.on('error', () => {}).resume());
    await once(mute.listen(0, '127.0.0.1'), 'listening');
    t.after(() => mute.close());
    const config = `origin "mute.test" {\nurl = "https://127.0.0.1:${mute.address().port}"\nhermit = true\n}\n${PATIENT}`;
    const { status, text } = await withStack({ config }, ({ request }) => request('/hermit/mute.test/file'));
    assert.equal(status, rows.get('Connecting').status);
    assert.match(text, /Connect Timeout/);
  });

  it('over an access check', async (t) => {
    const origin = await startGitOrigin();
    t.after(origin.close);
    const want = `want ${await (await origin.create('app.git')).head()}`;
    await withStack({ config: origin.block() + PATIENT }, async ({ request }) => {
      const fetchAs = (name) =>
        request('/test/app.git/git-upload-pack', fetchPost([want], { authorization: basic(name, 'token') }));
      assert.equal((await fetchAs('first')).status, 200);
      origin.intercept = () => true;
      assert.equal((await fetchAs('second')).status, rows.get('An access check').status);
    });
  });
});
