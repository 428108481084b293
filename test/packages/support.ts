import { createHash } from 'node:crypto';
import { gunzipSync } from 'node:zlib';
import { sendFile, startOrigin } from '../downloads/support.ts';
import { basic } from '../support/http.ts';

export const hashOf = (algorithm, bytes, encoding = 'hex') => createHash(algorithm).update(bytes).digest(encoding);

export const bodyOf = ({ headers, body }) => (headers['content-encoding'] === 'gzip' ? gunzipSync(body) : body);
export const jsonOf = (answer) => JSON.parse(bodyOf(answer));

export const as = (user) => ({ authorization: basic(user, 'pw') });

/** True if the cache gave an error, or broke the body off. */
export const isRefused = (pending) =>
  pending.then(
    ({ status }) => status === 502,
    () => true,
  );

/** A stand-in for a registry, for what no real one can be made to do. `outage` answers every request in its place. */
export async function startStandIn() {
  const origin = await startOrigin();
  const registry = {
    ...origin,
    outage: undefined,
    /** `readers` is a list of users, which the test may change. */
    serve(path, content, { readers = undefined, ...headers } = {}) {
      origin.on(path, (incoming, response) => {
        if (registry.outage) return registry.outage(response);
        if (readers && !readers.some((user) => as(user).authorization === incoming.headers.authorization))
          return response.writeHead(401, { 'www-authenticate': 'Basic realm="r"' }).end('log in\n');
        return sendFile(incoming, response, typeof content === 'function' ? content(incoming) : content, headers);
      });
    },
  };
  return registry;
}

/** `versions` gives each one's tarball: its `url`, its `bytes`, and when it was published. */
export function packument(name, versions, tags = {}) {
  const each = (read) =>
    Object.fromEntries(Object.entries(versions).map(([version, file]) => [version, read(file, version)]));
  return JSON.stringify({
    name,
    'dist-tags': { latest: Object.keys(versions).at(-1), ...tags },
    versions: each(({ url, bytes }, version) => ({
      name,
      version,
      dist: { tarball: url, integrity: `sha512-${hashOf('sha512', bytes, 'base64')}`, shasum: hashOf('sha1', bytes) },
    })),
    time: each(({ at }) => at && new Date(at).toISOString()),
  });
}
