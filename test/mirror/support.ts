import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { foldRepositoryPath } from '../../src/base/pattern.ts';
import { parseConfig } from '../../src/config/load.ts';
import { Engine } from '../../src/engine/engine.ts';
import { OriginClient } from '../../src/origin/client.ts';
import { Connections } from '../../src/origin/connections.ts';
import { OperatorCredentials } from '../../src/origin/credentials.ts';
import { Origins } from '../../src/origin/origins.ts';
import { Mirrors } from '../../src/protocols/git/mirror/mirrors.ts';
import { openStorage } from '../../src/store/open.ts';
import { Events } from '../../src/telemetry/events.ts';
import { createLogger } from '../../src/telemetry/log.ts';
import { clone, git } from '../support/git.ts';
import { eventually, scratch } from '../support/scratch.ts';
import { startStack } from '../support/stack.ts';

/** The whole mirrors on a stack's disk, each with its record. */
export function mirrorsOn(stack) {
  return stack.replicas.flatMap(({ state }) =>
    readdirSync(join(state, 'mirrors')).flatMap((entry) => {
      const directory = join(state, 'mirrors', entry);
      try {
        return { directory, ...JSON.parse(readFileSync(join(directory, 'cachew.json'), 'utf8')) };
      } catch {
        return [];
      }
    }),
  );
}

export const mirrorOn = (stack, name) => mirrorsOn(stack).find(({ path }) => path === `/${name}`);

/** Waits until the mirror is built and has had its first repack, after which nothing happens to it unasked. */
export const settled = (stack, name) =>
  eventually(() => mirrorOn(stack, name)?.repackedAtMs > 0 && mirrorOn(stack, name), `the mirror of ${name}`);

/** For a repository with `mirror = "always"`. */
export async function buildMirror(stack, name, options = {}) {
  await clone(`${stack.url}/test/${name}`, ['--bare'], options);
  return settled(stack, name);
}

export const packFiles = ({ directory }, extension = '.pack') =>
  readdirSync(join(directory, 'objects/pack'))
    .filter((name) => name.endsWith(extension))
    .map((name) => join(directory, 'objects/pack', name));

export const gone = ({ directory }) => eventually(() => !existsSync(directory), 'a mirror to be removed');

/** What actions/checkout does. */
export async function fetchCommit(url, id, { flags = ['--depth=1'], ...options } = {}) {
  const cwd = scratch('fetch');
  await git(['init', '-q', `--object-format=${id.length === 64 ? 'sha256' : 'sha1'}`], { cwd });
  await git(['fetch', '-q', '--no-tags', ...flags, url, `+${id}:refs/remotes/origin/main`], { ...options, cwd });
  return cwd;
}

export const loginAs = (authorization) => ({ config: { 'http.extraHeader': `Authorization: ${authorization}` } });

/** Runs `work` with a stack of its own. */
export async function withStack(options, work) {
  const stack = await startStack(options);
  try {
    return await work(stack);
  } finally {
    await stack.close();
  }
}

/** `Mirrors` in this process, on the real origin client, for what no request can ask of it. */
export async function startMirrors(source, directory = scratch('mirrors')) {
  const { config } = parseConfig(source, join(directory, 'cachew.hcl'), {});
  const [origins, events, log] = [new Origins(config.origins), new Events(), createLogger({ level: 'silent' })];
  const connections = new Connections(config, origins, {});
  const client = new OriginClient(connections, events, config.idleTimeout);
  const storage = await openStorage(config, events, log);
  const mirrors = new Mirrors(
    {
      config,
      origins,
      client,
      credentials: new OperatorCredentials({ origins, client, log }),
      log,
      cache: new Engine({ storage, secret: 'test', events, log }),
    },
    config.git,
  );
  await mirrors.start();
  return {
    mirrors,
    storage,
    state: config.state,
    target: (name) => ({ origin: origins.listed[0], path: `/${name}`, name: foldRepositoryPath(`git.test/${name}`) }),
    async close() {
      await mirrors.close();
      await Promise.all([storage.close(), connections.close()]);
    },
  };
}

/** Gives a bare repository `count` refs under refs/pull, which point at the given commits in turn. */
export async function addManyRefs(path, count, ids) {
  await git(['pack-refs', '--all'], { cwd: path });
  const file = join(path, 'packed-refs');
  const refs = Array.from({ length: count }, (_, index) => {
    return `${ids[index % ids.length]} refs/pull/${String(index).padStart(7, '0')}/head\n`;
  });
  const packed = readFileSync(file, 'latin1');
  const tagsAt = packed.search(/^\w+ refs\/tags\/|(?![\s\S])/m);
  writeFileSync(file, packed.slice(0, tagsAt) + refs.join('') + packed.slice(tagsAt), 'latin1');
}
