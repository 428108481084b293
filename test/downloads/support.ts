import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { startServer } from '../support/http.ts';

export const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

export const ALLOW_ALL = 'opa {\n policy = <<EOF\npackage cachew.authz\nallow := true\nlend := true\nEOF\n}';

/** Answers as a file server does: with an ETag unless `etag` is null, and with 304 and 206. */
export function sendFile(incoming, response, content, { etag = `"${sha256(content).slice(0, 16)}"`, ...headers } = {}) {
  const body = Buffer.from(content);
  const all = { 'content-type': 'application/octet-stream', ...(etag && { etag }), ...headers };
  const since = etag ? undefined : incoming.headers['if-modified-since'];
  const unchanged = etag
    ? incoming.headers['if-none-match'] === etag
    : Date.parse(all['last-modified']) <= Date.parse(since);
  if (unchanged) return response.writeHead(304, all).end();
  const [, first, last] = /^bytes=(\d+)-(\d*)$/.exec(incoming.headers.range ?? '') ?? [];
  const part = first ? body.subarray(Number(first), last ? Number(last) + 1 : undefined) : body;
  if (first) all['content-range'] = `bytes ${first}-${Number(first) + part.length - 1}/${body.length}`;
  return response.writeHead(first ? 206 : 200, { ...all, 'content-length': part.length }).end(part);
}

/** A loopback origin on which each test sets the handlers of its own paths. */
export async function startOrigin(options = {}) {
  const routes = new Map();
  const server = await startServer((incoming, response) => {
    const handler = routes.get(incoming.url.replace(/\?.*/, ''));
    return handler ? handler(incoming, response) : response.writeHead(404).end('no such file\n');
  }, options);
  const seen = (path) => server.requests.filter(({ url }) => url.replace(/\?.*/, '') === path);
  return {
    ...server,
    seen,
    on: (path, handler) => routes.set(path, handler),
    file: (path, content, headers = {}) =>
      routes.set(path, (incoming, response) => sendFile(incoming, response, content, headers)),
    status: (path, status, headers = {}) =>
      routes.set(path, (_, response) => response.writeHead(status, headers).end(`status ${status}\n`)),
    /** How many times the file's bytes were asked for and sent. A request that is still open has no status yet. */
    bodiesSent: (path) =>
      seen(path).filter(({ method, status }) => method === 'GET' && [0, 200].includes(status)).length,
  };
}

/** Everything that the service has logged or written to its state. */
export function everythingKept(stack) {
  const { state, output } = stack.service;
  const files = readdirSync(state, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  const read = (entry) => {
    try {
      return readFileSync(join(entry.parentPath, entry.name), 'latin1');
    } catch {
      return '';
    }
  };
  return [output, ...files.map(read)].join('\n');
}
