import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { clientAddress } from '../../src/policy/client-address.ts';
import { policyInput } from '../../src/policy/input.ts';
import { opaEval, openRules, question, rego } from './support.ts';

const QUESTIONS = [
  {},
  { method: 'HEAD' },
  { method: 'POST', segments: ['api', 'v1', 'object'], action: 'write', protocol: 'objects', repository: undefined },
  { method: 'POST', segments: [], query: '', origin: undefined },
  { method: 'DELETE', sourceAddress: '127.0.0.1:9', headers: { 'x-team': 'Build, test', 'user-agent': 'git/2.39.5' } },
  { sourceAddress: '10.1.2.3:9', headers: { authorization: `Basic ${btoa('ci:p:w')}` }, query: 'ns=a&ns=b' },
  { sourceAddress: '[fd00::1]:9', peerIdentity: 'spiffe://cluster.local/ns/ci/sa/runner' },
  { sourceAddress: '[::ffff:10.1.2.3]:9', repository: 'git.test/acme/secret', inPlace: true },
] as const;

const DATA = { cidrs: ['10.0.0.0/8', 'fd00::/8'], teams: { build: ['git.test/acme/*'] }, limit: 5 };

const POLICIES = [
  'default allow := false\nallow if input.method in {"GET", "HEAD"}\nallow if { input.method == "POST"; input.path[0] == "api" }',
  'allow if startswith(input.remote_addr, "127.0.0.1:")',
  'allow if net.cidr_contains(data.cidrs[_], input.remote_ip)',
  'allow if net.cidr_contains("0.0.0.0/0", input.remote_ip)',
  'allow if net.cidr_contains("::/0", input.remote_ip)',
  'allow if not input.repository == "git.test/acme/secret"',
  'allow if input.repository != "git.test/acme/secret"',
  'allow if { some team in split(lower(input.headers["x-team"]), ","); glob.match(data.teams[trim_space(team)][_], ["/"], input.repository) }',
  'allow if regex.match(`^git/2\\.\\d+`, input.headers["user-agent"])',
  'allow if split(base64.decode(trim_prefix(input.headers.authorization, "Basic ")), ":")[0] == "ci"',
  'allow if { count(input.path) > data.limit; every part in input.path { part != "admin" } }',
  'allow if sprintf("%s %v", [input.method, input.query.ns]) == `GET ["a", "b"]`',
  'allow if $"{input.method}:{input.in_place}" == "GET:true"',
  'allow if strings.any_prefix_match(object.get(input, "spiffe_id", ""), {"spiffe://cluster.local/ns/ci/"})',
  'allow := "yes" if input.method == "GET"\nelse := true',
  'allow if { print(input.method); not to_number(input.method); input.action == "read" }',
];

test('we agree with opa eval on a table of policies and requests', async (t) => {
  const inputs = QUESTIONS.map(question).map((asked) => policyInput(asked, clientAddress(asked.sourceAddress, '', [])));
  for (const rules of POLICIES) {
    const query = '[(true in v) | some i in input; v := [a | a := data.cachew.authz.allow with input as i]]';
    const [expected, { allows }] = await Promise.all([
      opaEval(query, rego(rules), inputs, DATA),
      openRules(t, rules, DATA),
    ]);
    assert.ok(expected.includes(true) && expected.includes(false), `${rules} should both allow and deny`);
    assert.deepEqual(await Promise.all(QUESTIONS.map(allows)), expected, rules);
  }
});

test('the input has the documented fields', async (t) => {
  const expected = {
    method: 'POST',
    host: 'cachew.test',
    path: ['a b', 'é'],
    query: { x: ['1', '2 3'], y: [''] },
    headers: { 'x-name': 'Zoë' },
    remote_addr: '[2001:db8::7]:40000',
    remote_ip: '2001:db8::7',
    spiffe_id: 'spiffe://mesh.test/ns/ci/sa/runner',
    local: false,
    in_place: false,
    admin: true,
    protocol: 'git',
    origin: 'git.test',
    repository: 'git.test/acme/app',
    action: 'read',
  };
  const { allows } = await openRules(t, 'allow if input == data.expected', { expected });
  const changes = {
    method: 'POST',
    host: 'Cachew.Test.:443',
    segments: ['a b', 'é'],
    query: 'x=1&y&x=2+3',
    headers: { 'x-name': Buffer.from('Zoë').toString('latin1') },
    sourceAddress: '[2001:DB8:0::7]:40000',
    peerIdentity: expected.spiffe_id,
    admin: true,
  };
  assert.equal(await allows(changes), true);
  assert.equal(await allows({ ...changes, admin: false }), false);
});

test('net.cidr_contains matches remote_addr, in allow lists and deny lists', async (t) => {
  const listed = ['10.1.2.3:5555', '[::ffff:10.1.2.3]:5555', '[fd00::1]:55', '10.1.2.3:0'];
  const unlisted = ['11.1.2.3:5555', '[fe00::1]:55', '[::1]:55', ''];
  const allowList = await openRules(t, 'allow if net.cidr_contains(data.cidrs[_], input.remote_addr)', DATA);
  const denyList = await openRules(
    t,
    'inside(address) if { some cidr in data.cidrs; net.cidr_contains(cidr, address) }\nallow if not inside(input.remote_addr)',
    DATA,
  );
  for (const sourceAddress of [...listed, ...unlisted]) {
    assert.equal(await allowList.allows({ sourceAddress }), listed.includes(sourceAddress), sourceAddress);
    assert.equal(await denyList.allows({ sourceAddress }), !listed.includes(sourceAddress), sourceAddress);
  }
  const other = await openRules(t, 'allow if net.cidr_contains("10.0.0.0/8", input.headers.other)');
  assert.equal(await other.allows({ headers: { other: '10.1.0.0/16' } }), true);
  assert.equal(await other.allows({ headers: { other: '10.1.2.3:80' } }), false);
});

test('an undefined result, and anything but true, denies', async (t) => {
  const { decide } = await openRules(t, 'allow := json.unmarshal(input.headers.verdict)');
  assert.deepEqual(await decide(), { allowed: false, clientIp: '192.0.2.7' });
  assert.equal((await decide({ headers: { verdict: 'true' } })).allowed, true);
  for (const verdict of ['"true"', '1', '[true]', '{}', 'null']) {
    const { allowed, error } = await decide({ headers: { verdict } });
    assert.deepEqual([allowed, error], [false, "the policy's allow is neither true nor false"], verdict);
  }
});

test('after 10,000 evaluations that throw, the next ones are right', async (t) => {
  const rules = 'allow := true if input.headers.a == data.word\nallow := false if input.headers.b';
  const { decide, allows, events, directory } = await openRules(t, rules, { word: 'yes' });
  let errors = 0;
  events.on('policyDecision', (decision) => {
    if (decision === 'error') errors++;
  });
  const conflict = { headers: { a: 'yes', b: 'a secret' } };
  for (let round = 0; round < 10_000; round++) assert.equal(await allows(conflict), false);
  assert.equal(errors, 10_000);
  assert.equal((await decide(conflict)).error, `${directory}/policy.rego:3:1: var assignment conflict`);
  assert.equal(await allows({ headers: { a: 'yes' } }), true);
  assert.equal(await allows({ headers: { a: 'no' } }), false);
});

test('any text reaches the policy and its built-ins whole', async (t) => {
  const { decide } = await openRules(t, 'allow if hex.encode(input.path[0]) == input.headers.hex');
  const unit = fc.oneof(fc.constantFrom('\\', 'ud800', '\ud800', '\udc00', '"', '\0'), fc.string({ unit: 'binary' }));
  await fc.assert(
    fc.asyncProperty(fc.string({ unit }), async (text) => {
      const decision = await decide({ segments: [text], headers: { hex: Buffer.from(text).toString('hex') } });
      assert.deepEqual(decision, { allowed: true, clientIp: '192.0.2.7' });
    }),
    { seed: 1, numRuns: 500 },
  );
});
