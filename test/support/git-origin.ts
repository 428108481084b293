import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { gunzipSync } from 'node:zlib';
import { createRepository, GIT_ENV } from './git.ts';
import { startServer } from './http.ts';
import { cleanEnv } from './process.ts';
import { scratch } from './scratch.ts';

const SERVER_CONFIG = {
  'uploadpack.allowFilter': true,
  'uploadpack.allowAnySHA1InWant': true,
  'http.receivepack': true,
  'http.maxRequestBuffer': '200m',
  'safe.directory': '*',
};

function spawnBackend(root, incoming, config, body) {
  const [path, query = ''] = incoming.url.split('?');
  const settings = Object.entries({ ...SERVER_CONFIG, ...config }).flatMap(([name, value]) => [
    '-c',
    `${name}=${value}`,
  ]);
  const variables = {
    GIT_PROJECT_ROOT: root,
    GIT_HTTP_EXPORT_ALL: '1',
    PATH_INFO: decodeURIComponent(path),
    QUERY_STRING: query,
    REQUEST_METHOD: incoming.method,
    CONTENT_TYPE: incoming.headers['content-type'],
    HTTP_CONTENT_ENCODING: incoming.headers['content-encoding'],
    GIT_PROTOCOL: incoming.headers['git-protocol'],
  };
  const backend = spawn('git', [...settings, 'http-backend'], {
    env: cleanEnv({ ...GIT_ENV, ...variables }),
    stdio: ['pipe', 'pipe', 'ignore'],
  });
  (body ? Readable.from([body]) : incoming).pipe(backend.stdin).on('error', () => {});
  return backend;
}

/** `advertisement`, `ls-refs`, `fetch`, `proof` for a fetch that has all that it wants, or `other`. */
function commandOf({ url, headers }, posted) {
  if (!posted) return url.endsWith('/info/refs?service=git-upload-pack') ? 'advertisement' : 'other';
  let text = '';
  try {
    text = (headers['content-encoding'] === 'gzip' ? gunzipSync(posted) : posted).toString('latin1');
  } catch {
    // Git says what is wrong with it.
  }
  if (text.includes('command=ls-refs')) return 'ls-refs';
  const want = /want (\w+)/.exec(text)?.[1];
  return !want ? 'other' : text.includes(`have ${want}`) ? 'proof' : 'fetch';
}

/** Sets the response's head from a CGI program's output, and yields the rest. */
async function* cgiBody(output, response) {
  let head = Buffer.alloc(0);
  for await (const chunk of output) {
    if (!head) {
      yield chunk;
      continue;
    }
    head = Buffer.concat([head, chunk]);
    const end = head.indexOf('\r\n\r\n');
    if (end < 0) continue;
    for (const [, name, value] of head.toString('latin1', 0, end).matchAll(/^([^:\r\n]+): (.*)$/gm)) {
      if (name === 'Status') response.statusCode = Number.parseInt(value, 10);
      else response.setHeader(name, value);
    }
    const rest = head.subarray(end + 4);
    head = undefined;
    yield rest;
  }
}

/**
 * A real `git http-backend` that counts. Like GitHub, it gives a private repository's anonymous callers 401, and those
 * with another login 404.
 */
export async function startGitOrigin({ tls = false, root = scratch('origin') } = {}) {
  const origin = {
    root,
    /** Repository name to the `Authorization` values that may reach it. One that is not here is public. */
    readers: new Map(),
    /** More git config for the server. */
    config: {},
    /** `(request, response)`, first. It may wait, and gives true if it has answered. */
    intercept: undefined,
    /** `(command, request, response)`, after the login has been checked, and otherwise like `intercept`. */
    interceptCommand: undefined,
    /** `(chunks, request, response)` to other chunks, for a body that is slow, cut or wrong. */
    transform: undefined,
    create: (name, options = {}) => createRepository(join(root, name), options),
    /** The HCL that lists this origin as `git.test`, with the alias `test`. */
    block: (more = '', { name = 'git.test', alias = 'test' } = {}) =>
      `origin "${name}" {\n alias = "${alias}"\n url = "${server.url}"\n${tls ? ` ca-file = "${server.caFile}"\n` : ''}${more}\n}\n`,
    /** What the origin did while `work` ran. */
    async count(work) {
      const before = server.requests.length;
      const result = await work();
      const requests = server.requests.slice(before);
      const bytes = requests.reduce((sum, noted) => sum + (noted.bytes ?? 0), 0);
      return { result, requests, packs: requests.filter(({ pack }) => pack).length, bytes };
    },
  };

  async function handle(incoming, response, noted) {
    if (await origin.intercept?.(incoming, response)) return;
    const [, readers] = [...origin.readers].find(([name]) => incoming.url.startsWith(`/${name}/`)) ?? [];
    const { authorization } = incoming.headers;
    if (readers && !readers.has(authorization)) {
      response.writeHead(authorization ? 404 : 401, {
        'www-authenticate': 'Basic realm="git"',
        'content-type': 'text/plain',
      });
      response.end(authorization ? 'Repository not found.\n' : 'Log in.\n');
      return;
    }
    const posted = incoming.url.endsWith('/git-upload-pack') ? await buffer(incoming) : undefined;
    noted.command = commandOf(incoming, posted);
    if (await origin.interceptCommand?.(noted.command, incoming, response)) return;
    // A backend whose client has left would wait for its input for ever, and keep the tests from exiting.
    if (response.destroyed) return;
    const backend = spawnBackend(root, incoming, origin.config, posted);
    response.once('close', () => {
      backend.stdin.destroy();
      backend.stdout.destroy();
    });
    async function* counted(chunks) {
      let previous = '';
      Object.assign(noted, { bytes: 0, pack: false });
      for await (const chunk of chunks) {
        noted.bytes += chunk.length;
        if (!noted.pack && incoming.method === 'POST' && noted.command !== 'proof') {
          previous = previous.slice(-8) + chunk.toString('latin1');
          noted.pack = previous.includes('PACK\0\0\0\x02');
        }
        yield chunk;
      }
    }
    const body = counted(cgiBody(backend.stdout, response));
    await pipeline(origin.transform?.(body, incoming, response) ?? body, response);
  }

  const server = await startServer(handle, { tls });
  return Object.assign(origin, server);
}
