/**
 * What real servers do. A scene has at most one quirk of a group, and an earlier group wraps a later one.
 *
 *   for        the protocols that it is about, if not all
 *   not        the clients that cannot cope with it
 *   uncached   a second client may cost the origin the body again
 *   caller     who must ask, if it matters
 *   irregular  Envoy refuses it, so the service must have learnt to relay
 *   http1      libcurl 7.88 hangs on it over HTTP/2, which the cache offers and the origin does not
 *   serve      `(request, next, scene, site)` gives the answer
 *   spell      changes the path that the client is given
 */
import { gzipSync } from 'node:zlib';
import { answer } from './raw-server.ts';
import { challenge, isLoggedIn } from './site.ts';

const bytesOf = (text) => Buffer.from(text).toString('latin1');
const GO_CLIENTS = ['git-lfs', 'skopeo', 'go'];
const IRREGULAR = { irregular: true };

const editing = (edit, more = {}) => ({
  ...more,
  async serve(ask, next, scene) {
    const reply = await next();
    return { ...reply, ...edit(reply, ask, scene) };
  },
});
const onWire = (wire, more = {}) => editing((reply) => ({ wire: { ...reply.wire, ...wire } }), more);
const withLines = (lines, more = {}) =>
  editing(({ wire }) => ({ wire: { ...wire, lines: [...(wire.lines ?? []), ...lines] } }), more);
const withHeaders = (headers, more = {}, when = (reply) => reply.status < 400) =>
  editing((reply, ask) => when(reply, ask) && { headers: { ...reply.headers, ...headers } }, more);
const onHead = (reply) => ({
  for: ['files', 'oci', 'go'],
  serve: (ask, next) => (ask.method === 'HEAD' ? reply(next) : next()),
});

/** A file, a blob, an LFS object or a module's archive. */
export const isBody = ({ url }) => /\/(files|plain|blobs)\/|\.zip/.test(url);
const BODIES = { for: ['files', 'oci', 'lfs', 'go'] };
const redirect = (status, location, headers = {}) => answer(status, { location, ...headers }, '<a>Moved</a>\n');
const isOld = ({ url }) => /^[^?]*\/c\d+\/app(\.git)?\//.test(url);
const renamed = ({ url }, name) => url.replace(/(?<=\/c\d+\/)app/, name);

/** `locate` gives the `Location`. Git follows only the redirect of its first request, and git-lfs only a 307. */
const moved = (status, locate, more = {}) => ({
  ...more,
  serve(ask, next, _scene, site) {
    if (!isOld(ask)) return next();
    return redirect(ask.url.includes('/info/lfs/') ? 307 : status, locate(ask, site));
  },
});

/** Storage takes a signature in place of a login, and compares it byte for byte. */
const stored = (host, query, more = {}) => ({
  ...BODIES,
  ...more,
  serve(ask, next, _scene, site) {
    if (!isBody(ask)) return next();
    const base = host === 'other' ? site.otherUrl : '';
    if (!ask.url.startsWith('/storage')) {
      const signed = ({ status }) => status < 400 && redirect(302, `${base}/storage${ask.url}?${query}`);
      return next({ ...ask, headers: { authorization: ask.headers.authorization } }).then((got) => signed(got) || got);
    }
    if (!ask.url.endsWith(`?${query}`) || (more.onlyGet && ask.method !== 'GET')) return answer(403);
    return next({ ...ask, signed: true, url: ask.url.slice('/storage'.length, -query.length - 1) });
  },
});

const hasCookie = ({ headers }) => /\bseen=1\b/.test(headers.cookie ?? '');
const SETS_COOKIE = { 'set-cookie': 'seen=1; Path=/' };
const COOKIE_JAR = { for: ['files'], uncached: true };
const behindCookie = (refusal) => ({
  ...COOKIE_JAR,
  serve: (ask, next) =>
    isOld(ask) ? redirect(302, renamed(ask, 'new'), SETS_COOKIE) : hasCookie(ask) ? next() : refusal,
});

const GROUPS = {
  interim: {
    'an unasked 100': onWire({ interim: 'HTTP/1.1 100 Continue\r\n\r\n' }),
    'a 100 twice': onWire({ interim: 'HTTP/1.1 100 Continue\r\n\r\n'.repeat(2) }),
    'early hints': onWire({ interim: 'HTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n' }),
  },
  line: {
    'no reason phrase': onWire({ reason: '' }),
    'a reason in Latin-1': onWire({ reason: ' D\xe9j\xe0 vu' }),
    'bare line feeds': onWire({ lineEnd: '\n' }),
    'an answer in pieces': onWire({ pauseMs: 8 }),
  },
  framing: {
    chunks: onWire({ framing: 'chunks' }),
    'chunk extensions and a trailer': onWire({ framing: 'chunks', sizeSuffix: ';a=b', trailer: 'X-Sum: 1\r\n' }),
    'spaces after a chunk size': onWire({ framing: 'chunks', sizeSuffix: '  ' }),
    'chunks and a length': onWire({
      framing: 'chunks',
      framingLines: (length) => [length, 'Transfer-Encoding: chunked'],
    }),
    'HTTP/1.0 with no length': onWire({ version: '1.0', framing: 'close' }, { uncached: true }),
    'a silent close after each answer': onWire({ closes: true }, { not: ['git-lfs', 'git push'] }),
    'a line end after the body': onWire({ after: '\r\n', closes: true }, { not: GO_CLIENTS }),
    'the length twice': onWire({ framingLines: (length) => [length, length] }, IRREGULAR),
    'the length as a list': onWire(
      { framingLines: (length) => [`${length}, ${length.split(' ')[1]}`] },
      { ...IRREGULAR, not: GO_CLIENTS },
    ),
    'chunked twice': onWire(
      { framing: 'chunks', framingLines: () => Array(2).fill('Transfer-Encoding: chunked') },
      { ...IRREGULAR, not: GO_CLIENTS },
    ),
    'the identity coding': onWire(
      { closes: true, framingLines: (length) => [length, 'Transfer-Encoding: identity'] },
      { ...IRREGULAR, not: GO_CLIENTS },
    ),
  },
  head: {
    'a head of 21 KB': withLines([`Content-Security-Policy: ${'a'.repeat(21_000)}`], { http1: true }),
    'a head of 90 KB': withLines(
      ['A', 'B', 'C'].map((name) => `X-${name}: ${'a'.repeat(30_000)}`),
      { http1: true },
    ),
    '300 header lines': withLines(Array.from({ length: 300 }, (_, index) => `X-Line-${index}: a`)),
    'a folded header': withLines(['X-Folded: a', '\tb']),
    'a space before the colon': withLines(['X-Spaced : a'], IRREGULAR),
    'a control character in a header': withLines(['X-Odd: a\x01b'], { ...IRREGULAR, not: GO_CLIENTS }),
    'headers that a proxy has repeated': editing(({ headers }) => {
      const twice = ['content-type', 'location', 'etag'].map((name) => [
        name,
        Array(headers[name] ? 2 : 0).fill(headers[name]),
      ]);
      return { headers: { ...headers, ...Object.fromEntries(twice) } };
    }),
    'a length on a 304': editing(
      ({ status, headers }) => status === 304 && { headers: { ...headers, 'content-length': '3000' } },
      BODIES,
    ),
    'an offer of HTTP/2': withLines(['Upgrade: h2,h2c', 'Connection: Upgrade']),
    'headers named as JavaScript members': withLines(['Constructor: a', '__proto__: b', 'toString: c']),
    "a load balancer's cookie": withLines(['Set-Cookie: node=7; Path=/'], { uncached: true }),
  },
  bytes: {
    'a file name in UTF-8': withHeaders({ 'content-disposition': bytesOf('attachment; filename="übung €.zip"') }),
    'a file name in Latin-1': withHeaders({ 'content-disposition': 'attachment; filename="\xfcbung.zip"' }),
    'a key in UTF-8': {
      for: ['files', 'git'],
      header: 'X-Api-Key: schlüssel €',
      serve: (ask, next) =>
        ask.host === 'other' || ask.headers['x-api-key'] === bytesOf('schlüssel €') ? next() : answer(403),
    },
  },
  HEAD: {
    ...Object.fromEntries(
      [401, 403, 404, 405, 500].map((status) => [`${status} to HEAD`, onHead(() => answer(status))]),
    ),
    'a dropped HEAD': onHead(() => ({ ...answer(200), wire: { drops: true } })),
    'an empty 200 to HEAD': onHead(() => answer(200, { 'content-type': 'text/html' })),
    'a body after HEAD': onHead(async (next) => ({ ...(await next()), wire: { bodyAfterHead: true } })),
  },
  redirect: {
    'a rename': moved(301, (ask, site) => site.url + renamed(ask, 'new')),
    'a rename by path': moved(307, (ask) => renamed(ask, 'new')),
    'a rename with no scheme': moved(308, (ask, site) => site.url.slice(6) + renamed(ask, 'new'), { not: ['git-lfs'] }),
    'a rename in UTF-8': moved(302, (ask) => renamed(ask, bytesOf('päck')), { for: ['git', 'files', 'go', 'lfs'] }),
    'a rename with a space': moved(302, (ask) => renamed(ask, 'my app'), { for: ['files', 'go'] }),
    'a rename with a fragment': moved(303, (ask) => `${renamed(ask, 'new')}#top`, { for: ['files', 'go', 'oci'] }),
    'twelve renames': {
      for: ['files', 'git'],
      serve(ask, next) {
        const [, count] = /\/c\d+\/app(\d*)\b/.exec(ask.url);
        return Number(count) < 12 ? redirect(302, ask.url.replace(`app${count}`, `app${Number(count) + 1}`)) : next();
      },
    },
    "GitLab's .git": {
      for: ['git'],
      spell: (path) => path.replace('.git', ''),
      serve: (ask, next) =>
        ask.url.includes('.git/')
          ? next()
          : ask.url.includes('/info/refs')
            ? redirect(301, ask.url.replace('/info/', '.git/info/'))
            : answer(404),
    },
    'storage on another host': stored('other', 'signature=a%2Fb%3D'),
    'storage that is signed for GET': stored('other', 'signature=get', { onlyGet: true }),
    'a quote in the signed query': stored('other', "name=UTF-8''a.zip&signature=a"),
    'storage on the same host': stored('main', 'signature=a'),
    'a login in the Location': {
      for: ['go'],
      caller: 'anyone',
      serve(ask, next, _scene, site) {
        if (ask.host === 'other')
          return ask.headers.authorization === `Basic ${btoa('a:b c')}` ? next({ ...ask, signed: true }) : challenge();
        const located = redirect(302, site.otherUrl.replace('//', '//a:b%20c@') + ask.url);
        return next({ ...ask, headers: { authorization: ask.headers.authorization } }).then((got) =>
          got.status < 400 ? located : got,
        );
      },
    },
    'a cookie that the target needs': behindCookie(answer(403)),
    'a cookie in place of a page': behindCookie(answer(200, { 'content-type': 'text/html' }, 'Turn on cookies.')),
    'a cookie and the same URL': {
      ...COOKIE_JAR,
      serve: (ask, next) => (hasCookie(ask) ? next() : redirect(302, ask.url, SETS_COOKIE)),
    },
    'a cookie on the other host': {
      ...COOKIE_JAR,
      serve(ask, next, scene, site) {
        if (ask.host === 'other')
          return hasCookie(ask) ? next({ ...ask, signed: true }) : redirect(302, ask.url, SETS_COOKIE);
        return scene.private && !isLoggedIn(ask) ? challenge() : redirect(302, site.otherUrl + ask.url);
      },
    },
    'a token service that has moved': {
      for: ['oci'],
      serve: (ask, next) => (ask.url.startsWith('/token?') ? redirect(307, ask.url.replace('?', '/v2?')) : next()),
    },
  },
  encoding: {
    'gzip when asked': editing(({ status, headers, body }, ask) => {
      const wanted = status === 200 && /gzip/.test(ask.headers['accept-encoding']);
      return wanted && { headers: { ...headers, 'content-encoding': 'gzip' }, body: gzipSync(body) };
    }),
    'gzip unasked': editing(
      ({ status, headers, body }) =>
        status === 200 && { headers: { ...headers, 'content-encoding': 'gzip' }, body: gzipSync(body) },
      { uncached: true, not: ['curl -r'] },
    ),
    'the identity encoding': withHeaders({ 'content-encoding': 'identity' }),
  },
  description: {
    'no validator': withHeaders({ etag: undefined }, { ...BODIES, uncached: true }),
    'an ETag with no quotes': editing(
      ({ headers }) => ({ headers: { ...headers, etag: headers.etag?.slice(1, -1) } }),
      BODIES,
    ),
    'an ETag in UTF-8': editing(
      ({ headers }) => ({ headers: { ...headers, etag: headers.etag?.replace(/"$/, `"${bytesOf('ü')}`) } }),
      BODIES,
    ),
    'no ranges': {
      ...BODIES,
      not: ['curl -r'],
      serve: (ask, next) => next({ ...ask, headers: { ...ask.headers, range: '' } }),
    },
    'no digest header': withHeaders({ 'docker-content-digest': undefined }, { for: ['oci'] }),
    'a charset on every type': editing(({ headers }) => ({
      headers: { ...headers, 'content-type': headers['content-type']?.replace(/(;.*)?$/, '; charset=utf-8') },
    })),
    'a body with no type': withHeaders({ 'content-type': undefined }, BODIES, (_, ask) => isBody(ask)),
    'a body typed as a page': withHeaders({ 'content-type': 'text/html' }, { ...BODIES, uncached: true }, (_, ask) =>
      isBody(ask),
    ),
    'a token named access_token': editing(
      ({ body }, { url }) =>
        url.startsWith('/token') && { body: Buffer.from(`${body}`.replace('token', 'access_token')) },
      { for: ['oci'] },
    ),
    'git protocol 0 only': {
      for: ['git'],
      serve: ({ headers: { 'git-protocol': _, ...headers }, ...ask }, next) => next({ ...ask, headers }),
    },
  },
  path: {
    'a doubled slash': { not: ['skopeo', 'go'], spell: (path) => path.replace('/app', '//app') },
    'a dot segment': { not: ['skopeo', 'go'], spell: (path) => path.replace('/app', '/./app') },
    'a slash at the end': { for: ['git', 'lfs'], spell: (path) => `${path}/` },
    // Envoy refuses raw bytes in an absolute URL.
    'a name in UTF-8': { for: ['files'], not: ['curl, in absolute form'], spell: (path) => `${path}-ü` },
    'an odd query': { for: ['files'], spell: (path) => `${path}?a=b//c/./d&e='%zz|` },
  },
};

export const QUIRKS = Object.entries(GROUPS).flatMap(([group, quirks]) =>
  Object.entries(quirks).map(([name, quirk]) => ({ ...quirk, group, name })),
);
