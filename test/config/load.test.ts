import assert from 'node:assert/strict';
import { it } from 'node:test';
import fc from 'fast-check';
import { CacheError } from '../../src/base/errors.ts';
import { repositorySettings } from '../../src/config/blocks/git.ts';
import { parseHcl } from '../../src/config/hcl.ts';
import { parseConfig } from '../../src/config/load.ts';

const load = (text, environment = {}) => parseConfig(text, '/etc/cachew/a.hcl', environment).config;
const RUNS = { seed: 20_260_101, numRuns: 400 };

const SAMPLE = `# a comment
state = "./var" // another
/* and a
   third */
ticket-secret = ["\${NEW}", "\${OLD:-fallback}",]
origin "Git.Test:443" {
\talias = "test"
\turl   = "http://127.0.0.1:3000/base/"
}
strategy git {
  grant-ttl = "1h30m"
  repository "git.test/Acme/*" { refs-max-age = "1.5s" }
}
cache disk { limit-mb = "\${SIZE}" }
`;
const ENVIRONMENT = { NEW: 'n"ew', SIZE: '5' };

it('reads values, with paths relative to the file and variables expanded', () => {
  const config = load(SAMPLE, ENVIRONMENT);
  assert.equal(config.state, '/etc/cachew/var');
  assert.deepEqual(config.ticketSecret, ['n"ew', 'fallback']);
  assert.deepEqual([config.origins[0].name, config.origins[0].url], ['git.test', 'http://127.0.0.1:3000/base']);
  assert.deepEqual([config.disk.limitMb, config.memory], [5, undefined]);
  const { refsMaxAge, grantTtl } = repositorySettings(config.git, 'git.test/acme/app');
  assert.deepEqual([refsMaxAge, grantTtl], [1500, 5_400_000]);
  assert.equal(repositorySettings(config.git, 'git.test/other').refsMaxAge, 0);
});

it('takes a BOM, CRLF, and both spellings of a block', () => {
  const variant = `\uFEFF${SAMPLE.replaceAll('\n', '\r\n').replace('strategy git', 'git').replace('cache disk', 'disk')}`;
  assert.deepEqual(load(variant, ENVIRONMENT), load(SAMPLE, ENVIRONMENT));
});

it('turns on git, memory and disk when the file names none, and leaves TLS off', () => {
  const { git, memory, disk, tls, onFailure } = load('');
  assert.deepEqual(
    [git.settings.grantTtl, memory.limitMb, disk.limitMb, tls, onFailure],
    [60_000, 256, 20_000, undefined, 'forward'],
  );
});

it('reads heredocs and maps', () => {
  const values = parseHcl(
    'a = <<EOF\n  x $${y} %{z}\n  EOF\nb = <<-T\n    one\n      two\n  T\nc = { "k": 1, l = [true] }',
    {},
  ).map(({ value }) => value);
  assert.deepEqual(values, ['  x ${y} %{z}\n', 'one\n  two\n', { k: 1, l: [true] }]);
});

const MISTAKES = [
  ['\nbnd = "x"', '2: bnd is unknown; did you mean "bind"?'],
  ['onFailure = "deny"', '1: onFailure is unknown; did you mean "on-failure"?'],
  ['__proto__ { }', '1: __proto__ is unknown'],
  ['origin "a.test" {\n\n  aliass = "a"\n}', '3: aliass is unknown; did you mean "alias"?'],
  ['strategy gti {}', '1: strategy "gti" is unknown; did you mean "git"?'],
  ['stratgy git {}', '1: stratgy git is unknown; did you mean "strategy"?'],
  ['cache disk {\n limit-mb = 0\n}', '2: limit-mb must be more than 0'],
  ['cache disk {}\ndisk {}', '2: disk is given twice'],
  ['bind = "a"\nbind = "b"', '2: bind is given twice; the first is on line 1'],
  ['bind = "127.0.0.1:99999"', '1: bind must be an IP address and a port'],
  ['stale-if-error = "5"', '1: stale-if-error must be a duration'],
  ['admin-token = hunter2', '1: expected a value; text goes in double quotes'],
  ['on-failure = "open"', '1: on-failure must be "forward" or "deny"'],
  ['tls = true', '1: tls is a block'],
  ['tls "x" {}', '1: tls takes no label'],
  ['origin {}', '1: origin must be labelled with a host name'],
  ['origin "a.test" {}\norigin "A.test" {}', '2: origin "a.test" is given twice'],
  ['origin "a.test" { alias = "admin" }', '1: alias must be one lower-case word'],
  ['origin "a.test" { url = "https://me:hunter2@a.test" }', '1: url must be an http:// or https:// URL with no login'],
  ['admin-token = "${MISSING}"', '1: the environment variable MISSING is not set'],
  ['admin-token = "hunter2\n', '1: this string is never closed'],
  ['\ntls {\n', '2: the tls block is never closed'],
  ['}', '1: this "}" closes nothing'],
  [`a = ${'['.repeat(5000)}`, '1: nested more than 32 deep'],
];

it('gives the file, the line and the cause of each mistake, and never a secret', () => {
  for (const [text, message] of MISTAKES) {
    assert.throws(
      () => load(text),
      (error) => {
        assert.equal(error.message.slice(0, `/etc/cachew/a.hcl:${message}`.length), `/etc/cachew/a.hcl:${message}`);
        return !error.message.includes('hunter2');
      },
    );
  }
});

it('reads back any value that is written out', () => {
  const text = fc.string({ unit: 'grapheme' }).filter((value) => !/[$\u00ad\u200b\u2060\ufeff\ufffd]/.test(value));
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 3 },
      text,
      fc.integer(),
      fc.boolean(),
      fc.array(tie('value')),
      fc.dictionary(text, tie('value'), { noNullPrototype: true }),
    ),
  }));
  fc.assert(
    fc.property(value, (written) =>
      assert.deepEqual(parseHcl(`a = ${JSON.stringify(written, null, 1)}`, {})[0].value, written),
    ),
    RUNS,
  );
});

it('meets any damage with a message that has a line, or accepts it', () => {
  const edit = fc.tuple(
    fc.nat(SAMPLE.length),
    fc.nat(8),
    fc.string({ unit: fc.constantFrom(...'{}[]"=,\\$<#/*\n a1-') }),
  );
  const property = fc.property(edit, ([at, removed, inserted]) => {
    try {
      load(SAMPLE.slice(0, at) + inserted + SAMPLE.slice(at + removed), ENVIRONMENT);
    } catch (error) {
      assert.ok(error instanceof CacheError, error.stack);
      assert.match(error.message, /^\/etc\/cachew\/a\.hcl:\d+: \S/);
    }
  });
  fc.assert(property, RUNS);
});
