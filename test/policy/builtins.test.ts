// Each built-in that we implement, against the real opa. A call that is undefined there must be undefined here.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { packagedFile } from '../../src/base/package.ts';
import { buildPolicy } from '../../src/policy/build.ts';
import { Host } from '../../src/policy/builtins/host.ts';
import { HttpSender } from '../../src/policy/builtins/http-send.ts';
import { opaEval, openRules, rego, tokenIssuer } from './support.ts';

const compared = new Set<string>();

/** `calls` maps each built-in to the lists of operands to call it with. */
async function assertAgrees(calls: Record<string, unknown[][]>) {
  const rules = Object.entries(calls).map(([name, cases]) => {
    const operands = cases[0].map((_, index) => `c[${index}]`).join(', ');
    return `"${name}": [[x | x := ${name}(${operands})] | some c in input["${name}"]]`;
  });
  const text = rego(`allow := {${rules.join(',\n')}}`);
  const host = new Host(new HttpSender());
  const opa = { kind: 'rego', policy: { file: 'cases', firstLine: 1, text } } as const;
  const policy = await buildPolicy(opa, {
    builtins: host.builtins,
    lends: false,
    signal: new AbortController().signal,
  });
  const ours = host.run({ nowMs: Date.now(), answers: new Map() }, () => policy.evaluate('allow', calls)).value;
  const theirs = await opaEval('data.cachew.authz.allow', text, calls);
  const differences = Object.entries(calls).flatMap(([name, cases]) => {
    compared.add(name);
    assert.ok(theirs[name].flat().length > 0, `no call of ${name} has a value`);
    return cases.flatMap((operands, index) => {
      const [mine, real] = [ours, theirs].map((results) => JSON.stringify(results[name][index]));
      return isDeepStrictEqual(ours[name][index], theirs[name][index])
        ? []
        : `${name}(${JSON.stringify(operands)}): ${mine}, but opa gives ${real}`;
    });
  });
  assert.deepEqual(differences, []);
}

const each = (values: unknown[]) => values.map((value) => [value]);
const cross = (...lists: unknown[][]) =>
  lists.reduce((rows, list) => rows.flatMap((row) => list.map((v) => [...row, v])), [[]]);
const TEXTS = [
  '',
  'a',
  'a b&c=d/é😀',
  '"\\\n\t\x01\x7f\u00a0~*!()',
  ...fc.sample(fc.string({ unit: 'binary' }), { seed: 1, numRuns: 15 }),
];

test('strings', () =>
  assertAgrees({
    sprintf: [
      ...cross(['%s', '%v', '%q', '%x', '%X', '%8s|', '%-8s|', '%.2s', '%d'], each(TEXTS)),
      ...cross(['%v', '%s'], each([true, null, ['a', 1], { b: [1.5], a: 'x"' }, []])),
      ...cross(
        ['%d', '%v', '%05d', '%+d', '%x', '%o', '%b', '%-4d|', '%.3d', '%s', '%f'],
        each([0, 7, -42, 1798173668123000]),
      ),
      ...cross(['%f', '%.0f', '%.2f', '%8.1f', '%v'], each([0.5, 2.5, 0.125, -1.005, 1234.5678])),
      ['100%% %s/%s', ['a', 'b']],
      ['%s and %s', ['a']],
    ],
    indexof_n: cross(['', 'aaa', 'é😀a😀'], ['', 'a', 'aa', '😀']),
    'strings.count': cross(['', 'aaa', 'é😀a😀'], ['', 'a', 'aa', '😀']),
    'strings.any_prefix_match': cross(['abc', ['x', 'abc'], [], 1], ['ab', ['bc', 'x'], [], '', [1]]),
    'strings.any_suffix_match': cross(['abc', ['x', 'abc'], [], 1], ['ab', ['bc', 'x'], [], '', [1]]),
  }));

test('regular expressions', () => {
  const patterns = [
    '',
    'a*',
    '(?i)B',
    '^a',
    'c$',
    '\\b',
    '(?P<word>[a-z]+)(\\d)?',
    '[[:digit:]]',
    '\\pL',
    ',',
    '(',
    '(?=a)',
  ];
  const texts = ['', 'abc', 'baaac', 'a1,b2,,c', ',é😀,'];
  return assertAgrees({
    'regex.replace': cross(texts, patterns, ['-', '<$1>', '${word}$2$$', '$1x$', '$0']),
    'regex.split': cross(patterns, texts),
    'regex.find_n': cross(patterns, texts, [-1, 0, 2]),
    'regex.template_match': cross(
      ['urn:{[a-z]{2}}:x.y', 'urn:{.*', '{a|b}c'],
      ['urn:ab:x.y', 'urn:ab:xzy', 'ac', 'a'],
      ['{'],
      ['}'],
    ),
    'glob.quote_meta': each(['*.example.test', 'a?[b]{c,d}\\!']),
  });
});

test('hashes and encodings', () => {
  const documents = each(['', '{}', '{"a": [1, null]}', '{', 'a: yes\nb: [1, two]\nc: 2026-01-02', 'a: [', 'nul']);
  const queries = each(['', 'a=1&a=2&b', 'a+b=%C3%A9%20', '%zz', 'a=1;b=2', '?a=1', '__proto__=1']);
  return assertAgrees({
    ...Object.fromEntries(
      ['crypto.md5', 'crypto.sha1', 'crypto.sha256', 'hex.encode', 'urlquery.encode', 'base64url.encode_no_pad'].map(
        (name) => [name, each([...TEXTS, 1])],
      ),
    ),
    ...Object.fromEntries(
      ['md5', 'sha1', 'sha256', 'sha512', 'equal'].map((name) => [`crypto.hmac.${name}`, cross(TEXTS, ['', 'a'])]),
    ),
    'hex.decode': each(['', '6869', 'C3A9', '6', 'zz']),
    'urlquery.decode': queries,
    'urlquery.decode_object': queries,
    'urlquery.encode_object': each([{}, { b: 'x y', a: ['1', 'é'] }, { a: 1 }]),
    'json.is_valid': [...documents, [1]],
    'yaml.is_valid': [...documents, [1]],
    'yaml.unmarshal': documents,
    'net.cidr_is_valid': each([
      '10.0.0.0/8',
      '10.0.0.0',
      '10/8',
      '10.0.0.0/33',
      'fd00::/8',
      '::/129',
      '010.0.0.0/8',
      1,
    ]),
  });
});

test('time', async () => {
  const instants = [0, -1e6, 1709210096789e6, 1711846800e9, 1798173668123e6, 1798156800e9];
  const zoned = [...instants, ...cross(instants, ['', 'UTC', 'Europe/Berlin', 'America/St_Johns', 'No/Where']), 'soon'];
  const layouts = [
    'RFC3339',
    'RFC3339Nano',
    'RFC822Z',
    'RFC1123Z',
    'ANSIC',
    'RubyDate',
    '2006-01-02',
    '20060102150405',
    'Monday, January 2 06 3:4:5.000 PM -07:00',
    '1/_2/2006 03pm Z0700',
  ];
  const written = await opaEval(
    '[[layout, time.format([ns, "Asia/Kolkata", layout])] | some [ns, layout] in input]',
    rego(''),
    cross(instants, layouts),
  );
  await assertAgrees({
    'time.date': each(zoned),
    'time.clock': each(zoned),
    'time.weekday': each(zoned),
    'time.format': each([...zoned, ...cross(instants, ['UTC', 'America/St_Johns'], layouts), [0, 'UTC', 'RFC1123']]),
    'time.parse_ns': [
      ...written,
      ['RFC1123', 'Fri, 25 Dec 2026 04:41:08 GMT'],
      ['2006-01-02', '2026-02-30'],
      ['2006-01-02', '2026-2-3'],
      ['15:04', '10:30'],
    ],
    'time.parse_rfc3339_ns': each([
      '2026-12-25T04:41:08Z',
      '2026-12-25T04:41:08.123456789+05:30',
      '2026-12-25',
      '2026-12-25T24:00:00Z',
      '9999-01-01T00:00:00Z',
    ]),
    'time.parse_duration_ns': each(['0', '1h30m', '-1.5s', '1ns', '300us', '2d', '1w', '', '5', 'soon']),
    'time.add_date': cross(instants, [0, 1, 400], [0, -13], [0, 31]),
    'time.diff': cross([...instants, [1711846800e9, 'Europe/Berlin']], instants),
  });
});

test('JSON web tokens', () => {
  const calls = { 'io.jwt.decode': each(['', 'a.b', 'a.b.c', 'e30.W10.', 'e30.e30.']), 'io.jwt.decode_verify': [] };
  const algorithms = ['EdDSA', ...cross(['RS', 'PS', 'ES', 'HS'], [256, 384, 512]).map((parts) => parts.join(''))];
  const issuers = algorithms.map((alg) => tokenIssuer(alg));
  const cert = JSON.stringify({ keys: issuers.flatMap(({ jwk }) => jwk ?? []) });
  for (const [index, { token, pem, jwk, secret }] of issuers.entries()) {
    const good = token({ sub: 'é' });
    const altered = good.replace(/\.[^.]*\./, '.e30.');
    const tokens = [
      good,
      altered,
      token({}, { kid: 'other' }),
      token({}, { kid: 'RS256' }),
      token({}, { kid: undefined }),
    ];
    calls['io.jwt.decode'].push([good]);
    calls['io.jwt.decode_verify'].push(...cross(tokens, [{ cert }, { secret }, { cert: pem ?? issuers[1].pem }]));
    calls[`io.jwt.verify_${algorithms[index].toLowerCase()}`] = cross(
      [good, altered, 'junk'],
      pem ? [pem, JSON.stringify(jwk), cert, 'junk'] : [secret, 'wrong'],
    );
  }
  const { token, pem } = issuers[1];
  const claims = [
    {},
    { iss: 'a' },
    { aud: 'a' },
    { aud: ['b', 'a'] },
    { aud: 1 },
    { exp: 100 },
    { exp: 4e9 },
    { nbf: 100 },
    { nbf: 4e9 },
    { exp: 'never' },
  ];
  const constraints = [
    {},
    { iss: 'a' },
    { iss: 'b' },
    { aud: 'a' },
    { aud: 'c' },
    { time: 100e9 },
    { time: 99e9 },
    { alg: 'RS256' },
    { alg: 'ES256' },
    { sub: 'a' },
    { secret: 'both' },
  ];
  const odd = [
    token({}, { crit: ['x'], x: 1 }),
    token({}, { alg: undefined }),
    token({}, { alg: 'none' }).replace(/[^.]*$/, ''),
    tokenIssuer('HS256', 'RS256', pem).token({}),
  ];
  calls['io.jwt.decode_verify'].push(
    ...cross(
      [...claims.map((claim) => token(claim)), ...odd],
      constraints.map((extra) => ({ cert: pem, ...extra })),
    ),
    [token({}), {}],
  );
  return assertAgrees(calls);
});

test('every built-in of ours is compared with opa, and is in the manual', () => {
  const names = Object.keys(new Host(new HttpSender()).builtins);
  assert.deepEqual(
    names.filter((name) => !compared.has(name)),
    ['time.now_ns', 'http.send', 'trace'],
  );
  const manual = readFileSync(packagedFile('docs/authorization.md'), 'utf8');
  assert.deepEqual(
    names.filter((name) => !manual.includes(`\`${name.replace(/(verify_|hmac\.)\w+$/, '$1*')}\``)),
    [],
  );
});

test('the clock is the real one, and times keep every digit', async (t) => {
  const { allows } = await openRules(
    t,
    `allow if {
      trace("checking")
      abs((time.now_ns() / 1000000) - to_number(input.headers.now)) < 60000
      time.parse_rfc3339_ns("2026-12-25T04:41:08.123456789Z") == 1798173668123456789
    }`,
  );
  assert.equal(await allows({ headers: { now: String(Date.now()) } }), true);
  assert.equal(await allows({ headers: { now: String(Date.now() - 120_000) } }), false);
});

test('a call that we cannot answer as opa would denies, even under not', async (t) => {
  const { decide } = await openRules(t, 'allow if not sprintf("%e", [1.5]) == "1.500000e+00"');
  assert.deepEqual(await decide(), { allowed: false, clientIp: '192.0.2.7', error: "sprintf's %e is not supported" });
});
