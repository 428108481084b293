// An origin that signs in the connection, as IIS does, and real git, whose curl speaks NTLM.
import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import fc from 'fast-check';
import { usableChallenges } from '../../src/listener/connection-login.ts';
import { tryGit } from '../support/git.ts';
import { startGitOrigin } from '../support/git-origin.ts';
import { basic } from '../support/http.ts';
import { scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

const BASIC = 'Basic realm="git, NTLM"';
/** What each repository's 401 offers. */
const OFFERS = {
  'windows.git': ['Negotiate', 'NTLM'],
  'mixed.git': ['Negotiate', 'NTLM', BASIC],
  'one-line.git': [`NTLM, ${BASIC}, Negotiate`],
};
/** The shortest type 2 message: signature, type, an empty target, flags and a nonce. */
const NTLM_CHALLENGE = Buffer.from(`4e544c4d53535000020000000000000000000000018200000123456789abcdef`, 'hex');
const ORIGINS = { shared: '', record: 'fill = "record"', observe: 'mode = "observe"' };

let origin;
let stack;
const signedIn = new WeakSet();

function guard({ url, headers: { authorization = '' }, socket }, response) {
  const [scheme, token = ''] = authorization.split(' ');
  const type = scheme === 'NTLM' ? Buffer.from(token, 'base64')[8] : undefined;
  if (type === 3 || /^(negotiate|kerberos)$/i.test(scheme)) signedIn.add(socket);
  const offer = OFFERS[url.split('/')[1]];
  if (signedIn.has(socket) || (authorization === basic('ci', 'token') && offer.join().includes(BASIC))) return false;
  const challenge = type === 1 ? `NTLM ${NTLM_CHALLENGE.toString('base64')}` : offer;
  return response.writeHead(401, { 'www-authenticate': challenge, 'content-length': 0 }).end();
}

before(async () => {
  origin = await startGitOrigin();
  for (const name of Object.keys(OFFERS)) await origin.create(name, { commits: 1 });
  origin.intercept = guard;
  const blocks = Object.entries(ORIGINS).map(([alias, more]) => origin.block(more, { name: `${alias}.test`, alias }));
  stack = await startStack({ config: blocks.join('') });
});
after(() => stack.close().then(origin.close));

function cloneAs(user, url) {
  const helper = user ? `!printf 'username=${user}\\npassword=token\\n'; :` : '';
  const config = { 'http.curloptResolve': `${new URL(url).host}:127.0.0.1`, 'credential.helper': helper };
  return tryGit(['clone', url, scratch()], { config });
}

it('straight against the origin, git signs in by NTLM, even where Basic is offered', async () => {
  for (const name of ['windows.git', 'mixed.git']) {
    const { result, requests } = await origin.count(() => cloneAs('ci', `${origin.url}/${name}`));
    assert.equal(result.code, 0, result.stderr);
    assert.ok(requests.some(({ headers }) => headers.authorization?.startsWith('NTLM ')));
  }
});

function itSharesNoLogin(aliases) {
  const bases = () => aliases.flatMap((alias) => [`${stack.url}/${alias}`, `http://${alias}.test:${stack.port}`]);
  const loginsIn = (requests) => new Set(requests.map(({ headers }) => headers.authorization?.split(' ')[0]));

  it('git is told to use a token, and no anonymous clone gets the repository', async () => {
    for (const base of bases()) {
      const { requests } = await origin.count(async () => {
        assert.match((await cloneAs('ci', `${base}/windows.git`)).stderr, /remote: .*use a token/, base);
        assert.equal((await cloneAs('', `${base}/windows.git`)).code, 128, base);
      });
      assert.deepEqual(loginsIn(requests), new Set([undefined]), base);
    }
  });

  it('git with a token clones where Basic is offered too', async () => {
    for (const url of bases().flatMap((base) => [`${base}/mixed.git`, `${base}/one-line.git`])) {
      const { result, requests } = await origin.count(() => cloneAs('ci', url));
      assert.equal(result.code, 0, `${url}\n${result.stderr}`);
      assert.deepEqual(loginsIn(requests), new Set([undefined, 'Basic']), url);
    }
  });

  it('a login that was sent unasked is refused, in any protocol', async () => {
    const { requests } = await origin.count(async () => {
      for (const authorization of ['Negotiate YIIG', 'ntlm TlRM', 'Kerberos YIIG', ['Basic YTpi', 'Nego2 YIIG']]) {
        for (const alias of aliases) {
          for (const [method, path, host] of [
            ['GET', `/${alias}/windows.git/info/refs?service=git-upload-pack`, 'localhost'],
            ['POST', '/windows.git/git-receive-pack', `${alias}.test`],
            ['GET', '/windows.git/page', `${alias}.test`],
            ['GET', `/hermit/${alias}.test/windows.git/HEAD`, 'localhost'],
            ['GET', `/v2/${alias}.test/app/manifests/latest`, 'localhost'],
          ]) {
            const { status, text } = await stack.request(path, { method, headers: { host, authorization } });
            assert.deepEqual([status, /use a token/.test(text)], [403, true], `${path} ${authorization}`);
          }
        }
      }
    });
    assert.deepEqual(requests, []);
  });
}

describe('with the service up', () => itSharesNoLogin(Object.keys(ORIGINS)));

describe('with the service down', () => {
  before(() => stack.service.stop());
  itSharesNoLogin(['shared']);
});

it('every other challenge is kept whole, however the lines are joined', () => {
  const kept = [BASIC, 'Bearer realm="a\\", Negotiate", scope = "b,c"', 'Digest realm="x",ntlm=1', 'Token YQ=='];
  const dropped = ['NTLM', 'Negotiate YQ==', 'negotiate realm="x", more=1'];
  const offer = fc.array(fc.tuple(fc.constantFrom(...kept, ...dropped), fc.constantFrom('\n', ', ', ',')));
  fc.assert(
    fc.property(offer, (parts) => {
      const usable = parts.map(([challenge]) => challenge).filter((challenge) => kept.includes(challenge));
      const changes = usable.length > 0 && usable.length < parts.length;
      const change = usableChallenges({ 'www-authenticate': parts.flat().slice(0, -1).join('') });
      assert.deepEqual(change, changes ? { 'www-authenticate': usable.join('\n') } : undefined);
    }),
    { seed: 1, numRuns: 500 },
  );
});
