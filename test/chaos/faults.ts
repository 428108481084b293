/** Each fault lasts for about `pause`, and leaves its process running again. Damage to files stays. */
import { readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { mustRun } from '../support/process.ts';
import { debianTool } from '../support/tools.ts';

function damageFiles(damage) {
  return async ({ stack }, random) => {
    for (const { state } of stack.replicas) {
      try {
        const paths = readdirSync(state, { recursive: true })
          .sort()
          .map((name) => join(state, name));
        for (const path of paths.filter(() => random.chance(0.3))) if (statSync(path).isFile()) damage(path, random);
      } catch (error) {
        // The service removes and renames its files all the while.
        if (!['ENOENT', 'ENOTDIR', 'EACCES'].includes(error.code)) throw error;
      }
    }
  };
}

function sabotage(act) {
  return async (world, random, pause) => {
    world.sabotage = (request, response, facts) => random.chance(0.6) && act(request, response, facts, random);
    await pause();
    world.sabotage = undefined;
  };
}

/** Passes each large piece of the answer's body through `edit`, and lets the origin go on. */
function tamper(response, edit) {
  for (const method of ['write', 'end']) {
    const original = response[method].bind(response);
    response[method] = (chunk, ...rest) =>
      original(Buffer.isBuffer(chunk) && chunk.length > 1500 ? edit(Buffer.from(chunk)) : chunk, ...rest);
  }
  return false;
}

export const FAULTS = {
  async 'a replica is killed'({ stack }, random, pause) {
    const replica = random.pick(stack.replicas);
    await replica.stop('SIGKILL');
    await pause();
    await replica.start();
  },
  async 'Envoy is killed'({ stack }) {
    await stack.envoy.stop('SIGKILL');
    await stack.startEnvoy();
  },
  async 'Redis is killed'({ redis }, _, pause) {
    await redis.stop();
    await pause();
    await redis.start();
  },
  async 'Redis is flushed'({ redis }, _, pause) {
    await redis.client.flushall();
    await pause();
  },
  async 'Redis fills'({ redis }, _, pause) {
    await redis.client.config('SET', 'maxmemory', '1');
    await pause();
    await redis.client.config('SET', 'maxmemory', '0');
  },
  /** A limit on file size fails writes as a full disk does, and needs no file system of its own. */
  async 'the disk fills'({ stack }, _, pause) {
    const prlimit = await debianTool('prlimit', 'util-linux');
    const limit = (bytes) =>
      Promise.all(stack.replicas.map(({ pid }) => mustRun(prlimit, [`--pid=${pid}`, `--fsize=${bytes}:`])));
    await limit(50_000);
    await pause();
    await limit('unlimited');
  },
  'files are cut': damageFiles((path) => truncateSync(path, statSync(path).size >> 1)),
  'files are deleted': damageFiles((path) => rmSync(path, { force: true })),
  'bits are flipped': damageFiles((path, random) => {
    const bytes = readFileSync(path);
    bytes[random.below(bytes.length)] ^= 4;
    writeFileSync(path, bytes, { flag: 'r+' });
  }),
  'the origin stalls': sabotage((_request, _response, _facts, random) =>
    sleep(random.pick([1000, 8000]), false, { ref: false }),
  ),
  'the origin throttles': sabotage((_, response) => response.writeHead(429, { 'retry-after': '1' }).end()),
  'the origin fails': sabotage((_, response) => response.writeHead(503).end()),
  'the origin cuts its answers': sabotage((_, response) => {
    const write = response.write.bind(response);
    const writeHalf = (chunk = '') => {
      response.write = response.end = () => false;
      write(chunk.slice(0, chunk.length >> 1));
      setImmediate(() => response.destroy());
      return false;
    };
    response.write = response.end = writeHalf;
    return false;
  }),
  /** Nothing can show that a plain download is a lie, so only what has a checksum is lied about. */
  'the origin lies': sabotage((_, response, { verifiable }) =>
    tamper(response, (chunk) => {
      if (verifiable) chunk[chunk.length >> 1] ^= 1;
      return chunk;
    }),
  ),
};
