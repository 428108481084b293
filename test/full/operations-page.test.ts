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
const PHONE = { viewport: { width: 390, height: 800 }, isMobile: true };
const DESKTOP = { viewport: { width: 1280, height: 800 } };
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
  for (let round = 0; round < 4; round++) await cloneApp();
  await stack.request(`/test/${encodeURIComponent(MARKUP)}.git/info/refs?service=git-upload-pack`);
  await eventually(async () => (await status()).mirrors[0]?.state === 'ready');
});

after(async () => {
  await Promise.all([browser?.close(), stack?.close(), origin?.close()]);
});

const cloneApp = (server = stack) => clone(`${server.url}/test/acme/app.git`);
const status = () => statusOf(stack, { authorization: 'Bearer token' });

/** `noise` is every dialog, error and console message, which is where a breach of the page's own policy shows. */
async function openPage(t, options = DESKTOP, url = `${stack.url}/admin`) {
  const page = await browser.newPage({ httpCredentials: { username: 'me', password: 'token' }, ...options });
  t.after(() => page.close());
  const [noise, asked] = [[], []];
  page.on('console', (message) => noise.push(message.text())).on('dialog', () => noise.push('a dialog'));
  page.on('pageerror', (error) => noise.push(error.message)).on('request', (request) => asked.push(request.url()));
  await page.goto(url);
  return { page, noise, asked };
}

const cellsOf = (page, id) => page.locator(`#${id} tbody tr:first-child td`).allTextContents();

it('shows the figures, the charts and the tables, and loads nothing else', async (t) => {
  const { totals: earlier, mirrors } = await status();
  const { page, noise, asked } = await openPage(t);
  assert.equal(await page.locator('dl .value').first().textContent(), '75.0%');
  assert.deepEqual((await cellsOf(page, 'origins')).slice(0, 2), ['git.test', 'ok']);
  assert.deepEqual((await cellsOf(page, 'repositories')).slice(0, 4), ['git.test/acme/app', '12', '0', '75.0%']);
  assert.deepEqual((await cellsOf(page, 'causes')).slice(0, 2), ['first-seen', '1']);
  assert.deepEqual((await cellsOf(page, 'mirrors')).slice(2, 4), [`${mirrors[0].packs}`, `${mirrors[0].looseObjects}`]);
  for (const chart of ['request-chart', 'hit-rate', 'savings']) {
    const bar = page.locator(`#${chart} rect.saved`).last();
    assert.ok((await bar.boundingBox()).height > 2, chart);
    assert.equal(await bar.evaluate((element) => getComputedStyle(element).fill), 'rgb(22, 137, 107)');
  }
  await page.getByRole('link', { name: '7d' }).click();
  await page.getByText('The last 7 days').waitFor();
  assert.deepEqual(new Set(asked), new Set([`${stack.url}/admin`, `${stack.url}/admin?range=7d`]));
  assert.deepEqual(noise, []);
  assert.deepEqual((await status()).totals, earlier);
});

for (const [name, screen] of Object.entries({ desktop: DESKTOP, phone: PHONE })) {
  it(`on a ${name}, shows every cell of every view, and keeps a name as text`, async (t) => {
    const { page, noise } = await openPage(t, screen);
    async function assertAllInSight() {
      const outOfSight = await page.evaluate(
        (width) =>
          [...document.querySelectorAll('td, dd, input, button, svg, h2')]
            .filter((part) => part.getBoundingClientRect().right > width || part.scrollWidth > part.clientWidth + 1)
            .filter((part) => part.nodeName !== 'INPUT')
            .map((part) => part.outerHTML),
        screen.viewport.width,
      );
      assert.deepEqual(outOfSight, []);
      assert.ok(await page.evaluate((width) => document.documentElement.scrollWidth <= width, screen.viewport.width));
      assert.deepEqual([await page.locator('img').count(), await page.locator('script').count(), noise], [0, 1, []]);
    }
    await assertAllInSight();
    await page
      .locator('#repositories')
      .getByRole('link', { name: `git.test/${MARKUP}` })
      .click();
    await page.locator('#subject', { hasText: MARKUP }).waitFor();
    await assertAllInSight();

    const [id] = await cellsOf(page, 'requests');
    await page.getByRole('link', { name: 'All' }).click();
    await page.getByPlaceholder('Repository, client or request id').fill(id);
    await page.keyboard.press('Enter');
    await page.getByText(`that match "${id}"`).waitFor();
    assert.deepEqual(await page.locator('#requests td.name small').allTextContents(), [id]);
    await assertAllInSight();
  });
}

it('updates in place through an outage, keeping the scroll position and what is being typed', async (t) => {
  const { page, noise } = await openPage(t, PHONE);
  await page.getByLabel('What to purge').fill('half-typed');
  const heading = await page.locator('#replicas h2').elementHandle();
  await heading.scrollIntoViewIfNeeded();
  const { y } = await heading.boundingBox();
  origin.intercept = (_, response) => response.writeHead(503).end();
  for (let round = 0; round < 3; round++) await assert.rejects(cloneApp());
  origin.intercept = undefined;
  await page.locator('#problems').getByText('git.test has been down').waitFor();
  await page.locator('#failures').waitFor();
  assert.deepEqual([await page.locator('#state').textContent(), await page.title()], ['Failing', 'Failing · cachew']);
  assert.ok(Math.abs((await heading.boundingBox()).y - y) < 2);
  assert.deepEqual([await page.getByLabel('What to purge').inputValue(), noise], ['half-typed', []]);
});

it('under the default policy, leads from / to a purge, and says when the cache stops answering', async (t) => {
  const own = await startStack({ config: `${origin.block()}strategy git { mirror = "never" }` });
  t.after(own.close);
  const { page } = await openPage(t, PHONE, own.url);
  await page.getByText(`git clone ${own.url}/test/OWNER/REPO.git`).waitFor();
  await page.getByRole('link', { name: 'Status' }).click();
  await page.getByText('No requests in this range').waitFor();
  await cloneApp(own);
  await page.locator('#repositories').getByRole('link', { name: 'git.test/acme/app' }).click();

  await page.getByRole('button', { name: 'Preview' }).click();
  await page.locator('output', { hasText: 'git.test/acme/app' }).waitFor();
  assert.equal((await origin.count(() => cloneApp(own))).packs, 0);
  await page.getByRole('button', { name: 'Purge 1 name' }).click();
  await page.getByText(/Entries erased: [1-9]/).waitFor();
  assert.equal((await origin.count(() => cloneApp(own))).packs, 1);
  await page.locator('#requests').getByText('miss: purged').waitFor();
  await page.getByLabel('What to purge').fill('acme/app');
  await page.keyboard.press('Enter');
  await page.getByText('did you mean git.test/acme/app?').waitFor();

  await own.service.stop();
  await page.getByText('The cache gives no status').waitFor();
  assert.equal(await page.locator('#state').textContent(), 'No answer');
  await own.service.start();
  await page.getByText('Healthy').waitFor();
  assert.ok(await page.locator('#offline').isHidden());
});

async function assertNotPurged() {
  assert.equal((await status()).mirrors.length, 1);
  assert.equal((await origin.count(cloneApp)).packs, 0);
}

it("another site cannot purge with a logged-in operator's browser", async (t) => {
  const site = await startServer((_, response) => response.setHeader('content-type', 'text/html').end('<body></body>'));
  t.after(site.close);
  const { page } = await openPage(t);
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
  await assertNotPurged();
});

it("an origin's own page runs no script when it is relayed under the cache's address", async (t) => {
  const { page, noise } = await openPage(t);
  origin.intercept = (_, response) =>
    response
      .setHeader('content-type', 'text/html')
      .end('<p>as sent</p><script>document.body.textContent = "ran"</script>');
  t.after(() => (origin.intercept = undefined));
  for (const path of ['HEAD', 'info/refs']) {
    await page.goto(`${stack.url}/test/acme/app.git/${path}`);
    assert.equal(await page.locator('body').innerText(), 'as sent');
  }
  assert.match(noise.join(), /sandboxed/);
});
