import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { strategyUrls } from '../../src/config/blocks/downloads.ts';
import { parseConfig } from '../../src/config/load.ts';
import { Origins } from '../../src/origin/origins.ts';
import { purgeScopesOfDownload } from '../../src/protocols/downloads/downloads.ts';
import { startStack } from '../support/stack.ts';
import { ALLOW_ALL, startOrigin } from './support.ts';

const parse = (source, environment = {}) => parseConfig(source, 'c.hcl', environment);

/** Each line that ends with a mark has no effect. */
const blockConfig = (url) => `shutdown-readiness-delay = "5s" #!
log {
  level = "DEBUG"
  remap = { "msg": "message" } #!
}
metrics {} #!
metadata memory {} #!
scheduler {
  concurrency = 4 #!
  max-clone-concurrency = 2 #!
}
git-clone {
  fetch-interval = "15m" #!
}
git {
  snapshot-interval = "1h"
  repack-interval = "1h"
  zstd-threads = 4 #!
}
strategy host "${url}" {
  headers = { "Authorization": "Bearer QQ==" } #!
}
artifactory "jfrog.test" {
  target = "${url}/artifactory"
}
strategy github-releases {
  token = "\${UNSET_GITHUB_TOKEN}" #!
  private-orgs = ["acme"] #!
}
strategy gomod {
  proxy = "${url}/go"
  private-paths = ["corp.test/*"]
}
strategy hermit {
  binary-ttl = "1h" #!
}
strategy proxy { }
disk {
  limit-mb = 100
  max-ttl = "8h"
  evict-interval = "1m" #!
}`;

describe("a config for Block's cachew", () => {
  it('has one warning for each key with no effect, on its line', () => {
    const source = blockConfig('https://files.test');
    const marked = source.split('\n').flatMap((line, index) => (line.endsWith('#!') ? [`c.hcl:${index + 1}`] : []));
    const { warnings } = parse(source);
    assert.deepEqual(
      warnings.map((warning) => warning.split(': ')[0]),
      marked,
    );
    for (const warning of warnings) assert.match(warning, /has no effect/);
    assert.doesNotMatch(warnings.join(), /QQ==/);
  });

  it('starts, and serves', async (t) => {
    const origin = await startOrigin();
    t.after(origin.close);
    const stack = await startStack({ config: blockConfig(origin.url) });
    t.after(stack.close);
    for (const [asked, path] of [
      [`/127.0.0.1:${origin.port}/a`, '/a'],
      ['/jfrog.test/a.jar', '/artifactory/a.jar'],
      ['/gomod/example.test/m/@v/list', '/go/example.test/m/@v/list'],
    ]) {
      origin.file(path, path);
      assert.equal((await stack.request(asked)).text, path);
    }
    assert.match(stack.service.output, /metrics has no effect/);
  });

  it('joins its two s3 blocks', () => {
    const { config, warnings } = parse(
      's3 {\n endpoint = "s3.test:9000"\n use-ssl = false\n}\ncache s3 { bucket = "ci" }',
    );
    assert.deepEqual([config.s3.bucket, config.s3.endpoint, config.s3.useSsl], ['ci', 's3.test:9000', false]);
    assert.match(warnings.join(), /ticket-secret/);
    assert.equal(parse('s3 { region = "eu-west-1" }').config.s3, undefined);
    assert.throws(() => parse('cache s3 { bucket = "ci" }'), /ticket-secret is required/);
  });

  it('gives its GitHub App to github.com, and lends it to nobody', () => {
    const app = 'github-app {\n app-id = "1"\n private-key-path = "/key.pem"\n installations = { "acme": "2" }\n}';
    for (const listed of ['', 'origin "GitHub.com" { alias = "gh" }']) {
      const { config, warnings } = parse(`${app}\n${listed}`);
      const [{ name, githubApp }, ...others] = config.origins;
      assert.deepEqual(
        [name, others, githubApp[0].privateKey, githubApp[0].lend],
        ['github.com', [], { file: '/key.pem' }, false],
      );
      assert.equal(warnings.length, 2);
    }
  });
});

for (const [source, words] of [
  ['strategy hermit { default-tll = "1h" }', /did you mean "default-ttl"/],
  ['origin "a.test" { alias = "gomod" }', /none of git, v2, hermit, gomod, api/],
  ['strategy host {}', /host needs a label/],
  ['strategy host "https://user:pw@files.test" {}', /no login/],
  ['strategy host "https://files.test" { headers = { "Host": "x" } }', /cannot set host/],
  ['strategy host "https://files.test" { headers = { "X-A": "a\\nb" } }', /not one line/],
  ['strategy host "https://files.test" { lend = true }', /lend needs an opa block/],
  ['strategy github-releases {\n token = "t"\n private-orgs = ["a"]\n lend = true\n}', /lend needs an opa block/],
  [
    `${ALLOW_ALL}\nstrategy github-releases {\n token = "\${UNSET}"\n private-orgs = ["a"]\n lend = true\n}`,
    /token must not be empty/,
  ],
  ['strategy gomod { private-proxy = "https://go.test" }', /needs private-paths/],
  ['strategy gomod { private-paths = ["corp.test/[z-a]"] }', /private-paths/],
]) {
  it(`refuses ${source.split('\n').at(-1).length > 1 ? source : words}`, () =>
    assert.throws(() => parse(source), words));
}

it("a purge finds each download's scope from its URL", () => {
  const { config } = parse(`
    origin "files.test" { url = "http://127.0.0.1:1/base" }
    strategy gomod { proxy = "https://go.test/api" }
    strategy github-releases {}`);
  const context = { config, origins: new Origins(config.origins) };
  for (const [url, scope] of [
    ['https://Files.test/A%20b.tgz?token=x', 'files.test/a b.tgz'],
    ['http://127.0.0.1:1/base/a.tgz', 'files.test/a.tgz'],
    ['https://github.com/Acme/Tool/releases/download/a/v1/file', 'github.com/acme/tool'],
    ['https://go.test/api/example.test/!big/@v/v1.0.0.zip', 'go.test/api/example.test/big'],
    ['https://example.test/Big', 'go.test/api/example.test/big'],
    ['https://cache.test/api/v1/object/Builds', '@objects/Builds'],
  ]) {
    assert.ok(purgeScopesOfDownload({ text: url, url: new URL(url) }, context).includes(scope), url);
  }
});

it('takes only the first entry of GOPROXY for an upstream', () => {
  for (const [goproxy, url] of [
    ['https://own.test/go|https://public.test', 'https://own.test/go'],
    ['https://user:pw@own.test,https://public.test', undefined],
    ['off,https://public.test', undefined],
    [undefined, undefined],
  ]) {
    assert.deepEqual(strategyUrls(parse('strategy gomod {}', { GOPROXY: goproxy }).config), url ? [url] : []);
  }
});
