/**
 * Each client is run as `(scene, route)`, and gives its exit code and what it got. `route` has the `base` URL that
 * stands for the origin, its `env`, and `direct` for the origin itself. `prefix` is where the cache serves it.
 */
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { sha256Hex } from '../../src/base/hash.ts';
import { findOnPath } from '../../src/tools/programs.ts';
import { GIT_ENV, git, tryGit } from '../support/git.ts';
import { cachew, run } from '../support/process.ts';
import { makeImage } from '../support/registry.ts';
import { scratch } from '../support/scratch.ts';
import { condaTool, debianTool } from '../support/tools.ts';
import { LOGIN } from './site.ts';

/** The origin's name at the cache. Every client can resolve it, which makes `localhost` in place. */
export const NAME = 'localhost';

const spelt = ({ quirks }, path) => quirks.reduce((sofar, { spell }) => spell?.(sofar) ?? sofar, path);
const headerOf = ({ quirks }) => quirks.find(({ header }) => header)?.header;
const needsHttp1 = ({ quirks }) => quirks.some(({ http1 }) => http1);
const repositoryUrl = (scene, { base }) => base + spelt(scene, `/repos/${scene.id}/app.git`);
const digestsIn = (folder) =>
  readdirSync(folder).map((name) => `${name} ${sha256Hex(readFileSync(join(folder, name)))}`);

function gitOptions(scene, { env }, more = {}) {
  // git-lfs asks again for each host that it is redirected to, and a user has no login for the other.
  const answer = `echo username=${LOGIN.user}; echo password=${scene.password}`;
  const helper = `!f() { if grep -qx host=${scene.otherHost}; then echo username=none; echo password=none; else ${answer}; fi; }; f`;
  const config = Object.entries({
    'credential.helper': scene.password && helper,
    'http.extraHeader': headerOf(scene),
    'http.version': needsHttp1(scene) ? 'HTTP/1.1' : undefined,
    ...more,
  }).filter(([, value]) => value !== undefined);
  const pairs = config.flatMap(([key, value], index) => [
    [`GIT_CONFIG_KEY_${index}`, key],
    [`GIT_CONFIG_VALUE_${index}`, value],
  ]);
  const variables = { ...GIT_ENV, ...env, ...Object.fromEntries(pairs), GIT_CONFIG_COUNT: config.length };
  return { cwd: scratch('work'), env: variables };
}

async function withClone(result, { cwd }) {
  if (result.code !== 0) return result;
  const content = await git(['log', '--all', '--decorate', '--raw', '--no-abbrev'], { cwd });
  return { ...result, content: [content, readdirSync(cwd)] };
}

const cloning = (flags, config = {}) => ({
  protocol: 'git',
  prefix: `/git/${NAME}`,
  async run(scene, route) {
    const options = gitOptions(scene, route, config);
    return withClone(await tryGit(['clone', '-q', ...flags, repositoryUrl(scene, route), '.'], options), options);
  },
});

const curling = (prefix, { folder = 'files', flags = [], ...more } = {}) => ({
  protocol: 'files',
  prefix,
  ...more,
  async run(scene, { base, env }) {
    const output = join(scratch('curl'), 'file');
    const args = [
      ...['-sSfL', '--compressed', '--path-as-is', '--cookie', ''],
      ...['--cacert', env.SSL_CERT_FILE, '-o', output, ...flags],
      ...(needsHttp1(scene) ? ['--http1.1'] : []),
      ...(scene.password ? ['-u', `${LOGIN.user}:${scene.password}`] : []),
      ...(headerOf(scene) ? ['-H', headerOf(scene)] : []),
      ...['-w', '%{http_code} %header{content-disposition}', base + spelt(scene, `/${folder}/${scene.id}/app/a.bin`)],
    ];
    const result = await run('curl', args, { env });
    return { ...result, content: result.code === 0 && [result.stdout, sha256Hex(readFileSync(output))] };
  },
});

export const CLIENTS = {
  'git clone': cloning([]),
  'git clone, v0 and shallow': cloning(['--depth=1'], { 'protocol.version': '0' }),
  'git push': {
    protocol: 'git',
    prefix: `/git/${NAME}`,
    uncached: true,
    // By prefix, only a local caller may push.
    ways: ['by prefix', 'in place', 'in place over TLS', 'by the proxy'],
    async run(scene, route, { pushed }) {
      const branch = `refs/heads/${scene.id}-${scene.requests.length}`;
      const options = { ...gitOptions(scene, route), cwd: pushed.work };
      const result = await tryGit(['push', '-q', repositoryUrl(scene, route), `HEAD:${branch}`], options);
      return { ...result, content: result.code === 0 && readFileSync(join(pushed.path, branch), 'utf8') };
    },
  },
  'cachew git restore': {
    protocol: 'git',
    prefix: '',
    ways: ['by prefix', 'by prefix over TLS'],
    async run(scene, route) {
      if (route.direct) return CLIENTS['git clone'].run(scene, route);
      const options = gitOptions(scene, route);
      const args = [
        'git',
        'restore',
        '--wait',
        '--url',
        route.base,
        repositoryUrl(scene, { base: `https://${NAME}` }),
        '.',
      ];
      const result = await cachew(args, options);
      return withClone(/restored a snapshot/.test(result.stderr) ? result : { ...result, code: 128 }, options);
    },
  },
  'git-lfs': {
    protocol: 'lfs',
    ways: ['by prefix', 'in place', 'by prefix over TLS', 'in place over TLS', 'behind nginx'],
    prefix: `/git/${NAME}`,
    async run(scene, route) {
      const config = { 'remote.origin.url': repositoryUrl(scene, route), 'lfs.transfer.maxretries': '1' };
      const options = gitOptions(scene, route, config);
      await git(['init', '-q', '--template='], options);
      const { content } = scene;
      const input = `version https://git-lfs.github.com/spec/v1\noid sha256:${sha256Hex(content)}\nsize ${content.length}\n`;
      const result = await run(await debianTool('git-lfs', 'git-lfs'), ['smudge'], { ...options, input });
      return { ...result, content: sha256Hex(Buffer.from(result.stdout)) };
    },
  },
  curl: curling(`/${NAME}`),
  'curl -r': curling(`/${NAME}`, { flags: ['-r', '100-1099'], uncached: true }),
  'curl, by /hermit': curling(`/hermit/${NAME}`, { ways: ['by prefix', 'by prefix over TLS', 'behind nginx'] }),
  'curl, passed on': curling('', {
    folder: 'plain',
    uncached: true,
    ways: ['in place', 'in place over TLS', 'by the proxy'],
  }),
  'curl, in absolute form': curling('', { folder: 'plain', ways: ['in absolute form'] }),
  skopeo: {
    protocol: 'oci',
    prefix: `/${NAME}`,
    // Go sends nothing for localhost to a proxy.
    ways: ['by prefix', 'in place', 'by prefix over TLS', 'in place over TLS'],
    prepare: ({ id, sizeBytes }, { registry }) =>
      registry.push(`${id}/app`, 'v1', makeImage({ layerSizes: [sizeBytes] })),
    async run({ id, password }, { base, env }) {
      const [home, folder] = [scratch('home'), scratch('image')];
      const login = password ? [`--src-creds=${LOGIN.user}:${password}`] : ['--src-no-creds'];
      const image = `docker://${base.replace(/^https?:\/\//, '')}/${id}/app:v1`;
      const args = ['--insecure-policy', 'copy', '-q', '--src-tls-verify=false', ...login, image, `dir:${folder}`];
      const result = await run(await debianTool('skopeo', 'skopeo'), args, { env: { ...env, HOME: home } });
      return { ...result, content: result.code === 0 && digestsIn(folder) };
    },
  },
  go: {
    protocol: 'go',
    prefix: '/gomod',
    // It sends a login only over TLS.
    ways: ['by prefix over TLS', 'in place over TLS'],
    async run({ id, password }, { base, env }) {
      const cwd = scratch('go');
      const { host, hostname } = new URL(base);
      const logins = [host, hostname].map((name) => `machine ${name} login ${LOGIN.user} password ${password}\n`);
      writeFileSync(join(cwd, 'netrc'), password ? logins.join('') : '');
      const isolated = {
        ...Object.fromEntries(['GOENV', 'GOSUMDB', 'GOTELEMETRY'].map((name) => [name, 'off'])),
        ...Object.fromEntries(['GOPRIVATE', 'GONOPROXY'].map((name) => [name, ''])),
        GOTOOLCHAIN: 'local',
        GOFLAGS: '-modcacherw',
        GOMODCACHE: join(cwd, 'modules'),
        GOPROXY: base.endsWith('/gomod') ? base : `${base}/go`,
        NETRC: join(cwd, 'netrc'),
      };
      const go = (await findOnPath('go')) ?? (await condaTool('go', 'go-nocgo'));
      const args = ['mod', 'download', '-json', `example.test/${id}/app@v1.0.0`];
      const result = await run(go, args, { cwd, env: { ...env, ...isolated } });
      return { ...result, stderr: result.stderr + result.stdout, content: result.stdout.match(/h1:[^"]+/g) };
    },
  },
};
