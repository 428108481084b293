import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { after, before, it } from 'node:test';
import { startBrowser } from '../operations/browser.ts';
import { statusOf } from '../operations/support.ts';
import { clone } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { startServer } from '../support/http.ts';
import { eventually } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

const MARKUP = `<img src=x onerror=alert(1)>"'&amp<script>${'w'.repeat(120)}`;
let browser;
let origin;
let stack;

before(async () => {
  origin = await startGitOrigin();
  await (await origin.create('acme/app.git')).commit({ large: randomBytes(500_000) });
  // Even a caller on loopback needs the token here, so that the browser is asked for it.
  const files = { 'policy.rego': 'package cachew.authz\nallow if input.admin\nallow if input.protocol != "admin"\n' };
  const config = `admin-token = "token"\nopa { policy-file = "./policy.rego" }\n${origin.block()}strategy git { mirror = "always" }`;
  [browser, stack] = await Promise.all([startBrowser(), startStack({ config, files })]);
  for (let round = 0; round < 4; round++) await clone(`${stack.url}/test/acme/app.git`);
  await stack.request(`/test/${encodeURIComponent(MARKUP)}.git/info/refs?service=git-upload-pack`);
  await eventually(async () => (await status()).mirrors[0]?.state === 'ready');
});

after(async () => {
  await Promise.all([browser?.close(), stack?.close(), origin?.close()]);
});

const status = () => statusOf(stack, { authorization: 'Bearer token' });

/** `noise` is every dialog and console message, which is where a breach of the page's own policy shows. */
async function openPage(options = {}) {
  const page = await browser.newPage({ httpCredentials: { username: 'me', password: 'token' }, ...options });
  const [noise, asked] = [[], []];
  page.on('console', (message) => noise.push(message.text())).on('dialog', () => noise.push('a dialog'));
  page.on('request', (request) => asked.push(request.url()));
  await page.goto(`${stack.url}/admin`);
  return { page, noise, asked };
}

const cellsOf = (page, id) => page.locator(`#${id} tbody tr:first-child td`).allTextContents();

it('shows the figures, the charts and the tables, and loads nothing else', async () => {
  const { totals: earlier, mirrors } = await status();
  const { page, noise, asked } = await openPage();
  assert.equal(await page.locator('dl .value').first().textContent(), '75.0%');
  assert.deepEqual((await cellsOf(page, 'repositories')).slice(0, 3), ['git.test/acme/app', '12', '75.0%']);
  assert.deepEqual((await cellsOf(page, 'reasons')).slice(0, 4), ['fresh-refs', 'git', 'pass', '9']);
  const [{ packs, looseObjects, hasBitmap }] = mirrors;
  assert.deepEqual((await cellsOf(page, 'mirrors')).slice(2, 5), [
    `${packs}`,
    `${looseObjects}`,
    hasBitmap ? 'yes' : 'no',
  ]);
  for (const chart of ['hit-rate', 'savings']) {
    const bar = page.locator(`#${chart} rect.good`).last();
    assert.ok((await bar.boundingBox()).height > 5);
    assert.equal(await bar.evaluate((element) => getComputedStyle(element).fill), 'rgb(22, 137, 107)');
  }
  await page.getByRole('link', { name: '7d' }).click();
  await page.getByText('The last 7 days').waitFor();
  assert.deepEqual(new Set(asked), new Set([`${stack.url}/admin`, `${stack.url}/admin?range=7d`]));
  assert.deepEqual(noise, []);
  assert.deepEqual((await status()).totals, earlier);
});

it('keeps a name as text, and within the width of a phone', async () => {
  const { page, noise } = await openPage({ viewport: { width: 375, height: 700 } });
  assert.ok((await page.locator('#repositories td').allTextContents()).includes(`git.test/${MARKUP}`));
  assert.deepEqual([await page.locator('img, script').count(), noise], [0, []]);
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= 375));
});

it("another site cannot purge with a logged-in operator's browser", async () => {
  const site = await startServer((_, response) => response.setHeader('content-type', 'text/html').end('<body></body>'));
  const { page } = await openPage();
  await page.goto(site.url);
  await page.evaluate(async (action) => {
    const body = '{"url":"https://git.test/acme/app"}';
    const post = { method: 'POST', body, credentials: 'include', headers: { 'content-type': 'application/json' } };
    await Promise.allSettled([fetch(action, post), fetch(action, { ...post, mode: 'no-cors' })]);
    document.body.innerHTML = `<form method=post enctype=text/plain action="${action}">
      <input name='${body.slice(0, -1)},"pad":"' value='"}'><button>Go</button></form>`;
  }, `${stack.url}/admin/purge`);
  await page.getByRole('button').click();
  await page.getByText('a web page may not make this call').waitFor();
  site.close();
  assert.equal((await status()).mirrors.length, 1);
  assert.equal((await origin.count(() => clone(`${stack.url}/test/acme/app.git`))).packs, 0);
});
