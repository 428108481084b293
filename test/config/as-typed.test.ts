// Each input is read as it was meant, or refused with a message that names the cause.
import assert from 'node:assert/strict';
import { generateKeyPairSync } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { it } from 'node:test';
import { repositorySettings } from '../../src/config/blocks/git.ts';
import { loadConfig, parseConfig } from '../../src/config/load.ts';
import { checkCredentials } from '../../src/origin/credentials.ts';
import { needsRepack } from '../../src/protocols/git/mirror/upkeep.ts';
import { scratch } from '../support/scratch.ts';

const ENVIRONMENT = {
  TOKEN: 'hunter2',
  LINE: 'hunter2\n',
  SAVED: '\uFEFFhunter2\r\n',
  HOME: '/home/me',
  SIZE: '5\n',
  ON: 'True',
};
const load = (text) => parseConfig(text, '/etc/cachew/a.hcl', ENVIRONMENT).config;
const at = (value, path) => path.split('.').reduce((parent, key) => parent[key], value);
const login = (keys) => `origin "github.com" {\n credentials {\n password = "p"\n ${keys}\n }\n}`;
const s3 = (keys) => `ticket-secret = "s"\ncache s3 {\n bucket = "ci"\n ${keys}\n}`;

const READ = [
  ...['$TOKEN', '${LINE}', '$LINE', '${SAVED}', ' hunter2 '].map((text) => [
    `admin-token = "${text}"`,
    'adminToken',
    'hunter2',
  ]),
  ['admin-token = <<EOF\n  hunter2\nEOF', 'adminToken', 'hunter2'],
  ...['pa$word', 'pa$$word', 'Pa$SW0RD', '$2a$10$abc', 'a$', '$ecret!'].map((text) => [
    `admin-token = "${text}"`,
    'adminToken',
    text,
  ]),
  ['admin-token = "$$TOKEN"', 'adminToken', '$TOKEN'],
  ['admin-token = "$$UNSET"', 'adminToken', '$UNSET'],
  ['origin "a.test" { webhook-secret = "${LINE}" }', 'origins.0.webhookSecret', 'hunter2'],
  ['origin "a.test" { webhook-secret = "${LINE}\\n" }', 'origins.0.webhookSecret', 'hunter2\n'],
  ['ticket-secret = "${LINE}"', 'ticketSecret', ['hunter2\n']],
  ['ticket-secret = "s"\nredis { url = "redis://:$LINE@redis.test" }', 'redis.url.password', 'hunter2'],
  [
    'opa { policy = <<EOF\nallow if input.user == "$TOKEN"\nEOF\n}',
    'opa.policy.text',
    'allow if input.user == "hunter2"\n',
  ],
  ...['~/cachew', '$HOME/cachew', ' /home/me/cachew/ '].map((text) => [
    `state = "${text}"`,
    'state',
    '/home/me/cachew',
  ]),
  ['state = "./~"', 'state', '/etc/cachew/~'],
  ['disk { limit-mb = "${SIZE}" }', 'disk.limitMb', 5],
  ['disk { limit-mb = 2e3, max-entries = 7; }', 'disk.limitMb', 2000],
  ['disk { limit-mb = 7 root = "/a" }', 'disk.limitMb', 7],
  ['disk { limit-mb = 7// MiB\n}', 'disk.limitMb', 7],
  ...['90m', '"1h 30m"', '"90 m"', '" 1.5h"'].map((text) => [`stale-if-error = ${text}`, 'staleIfError', 5_400_000]),
  ['stale-if-error = 0', 'staleIfError', 0],
  ['disk { max-ttl = "1.1h" }', 'disk.maxTtl', 3_960_000],
  ['idle-timeout = "87600h"', 'idleTimeout', 864_000_000],
  ['log { json = "${ON}" }', 'log.json', true],
  ['log { json = FALSE }', 'log.json', false],
  ['on-failure = "Deny"', 'onFailure', 'deny'],
  ['bind = 0.0.0.0:80', 'bind', { host: '0.0.0.0', port: 80 }],
  ['trusted-proxies = ["10.0.0.1"]', 'trustedProxies.0.1', 32],
  ['# caf\uFFFD\nstate\u00a0=\u00a0"/a"', 'state', '/a'],
  [s3('prefix = "/ci/cachew/"'), 's3.prefix', 'ci/cachew'],
  [s3('endpoint = "ci.minio.test"'), 's3.endpoint', 'ci.minio.test'],
  [login('repositories = [" /Acme/App.git"]'), 'origins.0.credentials.0.repositories', ['acme/app']],
];

it('reads what people type as they meant it', () => {
  for (const [text, path, expected] of READ) assert.deepEqual(at(load(text), path), expected, text);
});

it('matches a repository by each way of naming it', () => {
  const starts = [
    'https://git.test/',
    'http://ci@Git.Test/',
    'git@git.test:',
    'ssh://git@git.test:22/',
    'git.test:443/',
  ];
  for (const pattern of [...starts.map((start) => `${start}my%20team/*`), 'git.test/my team/**', '*/app.git']) {
    const { git } = load(`git {\n repository "${pattern}" { mirror = "never" }\n}`);
    assert.equal(repositorySettings(git, 'git.test/my team/app').mirror, 'never', pattern);
    assert.equal(repositorySettings(git, 'git.test/other/lib').mirror, 'auto', pattern);
  }
});

it('takes repack-interval = "0" to mean no repack by the clock', () => {
  const mirror = (text) => ({
    record: { changedAtMs: 2, repackedAtMs: 1 },
    stats: { packs: 2 },
    settings: load(text).git.settings,
  });
  assert.deepEqual([mirror('git { repack-interval = "0" }'), mirror('git {}')].map(needsRepack), [false, true]);
});

const repository = (pattern) =>
  `origin "git.test" {\n alias = "corp"\n url = "http://10.0.0.1"\n}\ngit {\n repository "${pattern}" {}\n}`;

const REFUSED = [
  ...['$UNSET', '$hunter2', 'Bearer $UNSET'].map((text) => [
    `admin-token = "${text}"`,
    /no variable that is set.*\$\$NAME/,
  ]),
  ...['$(TOKEN)', '%TOKEN%', '{{ .Values.token }}'].map((text) => [
    `admin-token = "${text}"`,
    /never filled in.*"\$\{NAME\}"/,
  ]),
  ...['$TOKEN', '${TOKEN}', 'env("TOKEN")', 'var.token'].map((text) => [
    `admin-token = ${text}`,
    /double quotes.*"\$\{NAME\}"/,
  ]),
  ['admin-token = "a\\nhunter2"', /one line/],
  ['admin-token = " "', /must not be empty/],
  ['admin-token = “hunter2”', /straight double quotes/],
  ['origin “a.test” {}', /straight double quotes/],
  ['admin-token = "hunter2”', /curly quote/],
  ["admin-token = 'hunter2'", /double quotes/],
  ['admin-token = "hunter2\u200b"', /invisible character U\+200B/],
  ['admin-token = "hunter2\uFFFD"', /not UTF-8/],
  ['\u200bstate = "a"', /found U\+200B/],
  ['admin–token = "hunter2"', /plain hyphen/],
  ['admin-token: hunter2', /not YAML/],
  ['log { json = yes }', /true or false/],
  ...['10GB', '10 GB', '"10Gi"', '10g'].map((text) => [
    `disk { limit-mb = ${text} }`,
    /limit-mb must be .* MiB.* write 10240$/,
  ]),
  ...['200.000', '200,000', '200 000', '200_000', "200'000", '1.000.000', '"200,000"'].map((text) => [
    `git {\n mirror-limit-mb = ${text}\n}`,
    /:2: mirror-limit-mb .* no unit or separator; write it as 200000$/,
  ]),
  ['disk { max-entries = 2.000 }', /max-entries must be a whole number/],
  ['memory { limit-mb = 268435456 }', /not in bytes/],
  ...['30', '"7d"', '5 minutes', '"1M"', '"1 5m"'].map((text) => [`stale-if-error = ${text}`, /in ms, s, m or h/]),
  ['state = "~ci/cachew"', /not with ~user/],
  ...['C:\\temp', '.\\\\state'].map((text) => [`state = "${text}"`, /with \/ between/]),
  ['state = "s3://ci/state"', /no URL/],
  [repository('acme/*'), /:6: repository "acme\/\*" must start with a host, as in "git.test\/acme\/\*"/],
  ...['corp/acme/*', 'http://10.0.0.1/acme/*'].map((text) => [repository(text), /write "git.test\/acme\/\*"/]),
  [repository('git.test'), /write "git.test\/\*"/],
  [repository('https://github.com/acme/'), /write "github.com\/acme\/\*"/],
  ...[
    'git.test/{a,b}',
    'git.test/acme/.*',
    '!git.test/a',
    'git.test/app-?',
    'git.test/[ab]',
    'git.test/a/* git.test/b/*',
  ].map((text) => [repository(text), /only wildcard/]),
  [login('repositories = ["github.com/acme/*"]'), /:4: repositories .* write "acme\/\*"/],
  [login('repositories = ["https://github.com/acme/*"]'), /no host/],
  [login('repositories = ["acme"]'), /write "acme\/\*"/],
  [login('repositories = ["acme/a, acme/b"]'), /one pattern/],
  ['ticket-secret = "s"\nredis { url = "redis://:hunter2#@redis.test" }', /goes in the password key/],
  ...['https://r2.test/ci', 'ci.s3.eu-west-1.amazonaws.com'].map((text) => [
    s3(`endpoint = "${text}"`),
    /leave out the bucket/,
  ]),
];

it('names the cause of what it cannot read, and shows no secret', () => {
  for (const [text, expected] of REFUSED) {
    assert.throws(() => load(text), expected, text);
    assert.throws(
      () => load(text),
      ({ code, message }) => code === 'bad-config' && !message.includes('hunter2'),
      text,
    );
  }
});

function saved(content) {
  const file = join(scratch(), 'saved');
  writeFileSync(file, content);
  return file;
}

it('refuses an empty file, and warns of one that sets nothing', async () => {
  for (const content of ['', '\uFEFF\r\n']) await assert.rejects(loadConfig(saved(content), {}), /the file is empty/);
  for (const file of [saved('# defaults\n'), '/dev/null'])
    assert.match((await loadConfig(file, {})).warnings[0], /sets nothing/);
});

it('reads a key as people paste it, and names a secret file in another encoding', async () => {
  const pem = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ type: 'pkcs1', format: 'pem' });
  const check = (kind, keys) =>
    checkCredentials(load(`origin "a.test" {\n ${kind} {\n repositories = ["*"]\n ${keys}\n }\n}`));
  for (const content of [
    pem.replaceAll('\n', '\\n'),
    pem.replace(/^/gm, '    '),
    `\uFEFF${pem.replaceAll('\n', '\r\n')}`,
  ]) {
    await check('github-app', `app-id = 1\n private-key-file = "${saved(content)}"`);
  }
  for (const encoding of ['utf16le', 'latin1']) {
    await assert.rejects(
      check('credentials', `password-file = "${saved(Buffer.from('pässword', encoding))}"`),
      /not UTF-8/,
    );
  }
});
