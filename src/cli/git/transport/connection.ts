/** Reaches a URL by git's own TLS and proxy settings. What it cannot honour, it refuses. */
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import type * as http from 'node:http';
import type { ClientRequest, IncomingMessage, RequestOptions } from 'node:http';
import type * as https from 'node:https';
import { connect as connectPlainly, isIP, type OnReadOpts, type Socket } from 'node:net';
import { homedir } from 'node:os';
import { join } from 'node:path';
import type { ConnectionOptions } from 'node:tls';
import { withoutBrackets } from '../../../base/address.ts';
import { CacheError } from '../../../base/errors.ts';
import type { HeaderMap } from '../../../base/http.ts';
import { systemCaFile } from '../../../base/system-authorities.ts';
import { type GitSettings, isTrue } from './config.ts';
import { basicAuthorization } from './credentials.ts';
import { divertibleSocket } from './direct-read.ts';

export type Opener = (url: URL, options: RequestOptions, divertible?: boolean) => Promise<ClientRequest>;

const IDLE_CONNECTION_MS = 5000;

const isFile = (path: string): boolean => statSync(path, { throwIfNoEntry: false })?.isFile() ?? false;

function unsupported(what: string): CacheError {
  return new CacheError('unsupported-setting', `only git's own transport supports ${what}`);
}

function tlsOptions(settings: GitSettings, url: URL, env: NodeJS.ProcessEnv): ConnectionOptions {
  const path = (name: string, variable: string): string | undefined =>
    env[variable] || settings.http(name, url).at(-1)?.replace(/^~\//, `${homedir()}/`);
  const read = (file: string | undefined): Buffer | undefined => (file ? readFileSync(file) : undefined);
  if (settings.http('pinnedpubkey', url).at(-1)) throw unsupported('http.pinnedPubkey');
  const caFile = path('sslcainfo', 'GIT_SSL_CAINFO') || [env.SSL_CERT_FILE ?? ''].find(isFile) || systemCaFile();
  const caFolder = path('sslcapath', 'GIT_SSL_CAPATH');
  const inFolder = caFolder ? readdirSync(caFolder).map((name) => join(caFolder, name)) : [];
  const authorities = [...(caFile ? [caFile] : []), ...[env.NODE_EXTRA_CA_CERTS ?? '', ...inFolder].filter(isFile)];
  const certificate = path('sslcert', 'GIT_SSL_CERT');
  const { createSecureContext } = process.getBuiltinModule('node:tls');
  return {
    // Made once, since parsing a machine's authorities takes longer than a handshake.
    secureContext: createSecureContext({
      ca: caFile || caFolder ? authorities.map((file) => readFileSync(file)) : undefined,
      cert: read(certificate),
      key: read(path('sslkey', 'GIT_SSL_KEY') ?? certificate),
    }),
    rejectUnauthorized: env.GIT_SSL_NO_VERIFY === undefined && isTrue(settings.http('sslverify', url).at(-1) ?? 'true'),
  };
}

async function proxyOf(settings: GitSettings, url: URL, env: NodeJS.ProcessEnv): Promise<URL | undefined> {
  // Like curl, git ignores HTTP_PROXY in capitals.
  const fromEnvironment = url.protocol === 'https:' ? env.https_proxy || env.HTTPS_PROXY : env.http_proxy;
  const named = settings.http('proxy', url).at(-1) ?? (fromEnvironment || env.all_proxy || env.ALL_PROXY);
  if (!named) return undefined;
  const { proxyFor } = await import('../../../base/proxy-environment.ts');
  const chosen = proxyFor(url, { http_proxy: named, https_proxy: named, no_proxy: env.no_proxy || env.NO_PROXY });
  if (!chosen) return undefined;
  if (!/^https?:/i.test(chosen) || !URL.canParse(chosen)) throw unsupported('a proxy that is not HTTP or HTTPS');
  return new URL(chosen);
}

/** TLS is loaded only when it is needed, and not by `import`, whose loader would add to every start. */
function httpModule(secure: boolean): typeof http | typeof https {
  return secure ? process.getBuiltinModule('node:https') : process.getBuiltinModule('node:http');
}

function open(url: URL, options: RequestOptions): ClientRequest {
  return httpModule(url.protocol === 'https:').request(url.origin, { path: url.pathname + url.search, ...options });
}

function loginOf({ username, password }: URL): HeaderMap {
  if (!username) return {};
  return { 'proxy-authorization': basicAuthorization(decodeURIComponent(username), decodeURIComponent(password)) };
}

/** Sends the CONNECT for `url`. Any status is an answer. */
export async function askToConnect(
  proxy: URL,
  url: URL,
  options: RequestOptions & { ca?: Buffer },
): Promise<{ response: IncomingMessage; socket: Socket }> {
  const path = `${url.hostname}:${url.port || 443}`;
  const headers = { ...loginOf(proxy), host: path };
  const tunnel = open(proxy, {
    ...options,
    ...serverNameOf(proxy),
    method: 'CONNECT',
    path,
    headers,
    agent: false,
  });
  tunnel.once('timeout', () => tunnel.destroy(new Error('the proxy is silent'))).end();
  const [response, socket] = (await once(tunnel, 'connect')) as [IncomingMessage, Socket];
  return { response, socket };
}

/** Node would take the name from the `Host` header, which is that of the origin. */
function serverNameOf(proxy: URL): { servername: string } {
  const host = withoutBrackets(proxy.hostname);
  return { servername: isIP(host) ? '' : host };
}

/** Git checks a proxy's own certificate against another file than an origin's. */
function proxyTlsOptions(settings: GitSettings, url: URL, env: NodeJS.ProcessEnv): { ca?: Buffer } {
  const file = env.GIT_PROXY_SSL_CAINFO || settings.http('proxysslcainfo', url).at(-1) || systemCaFile();
  return file ? { ca: readFileSync(file) } : {};
}

function throughProxy(proxy: URL, proxyTls: { ca?: Buffer }, tls: ConnectionOptions | undefined): Opener {
  return async (url, options) => {
    if (!tls) {
      const headers = { ...options.headers, ...loginOf(proxy), host: url.host };
      const path = url.origin + url.pathname + url.search;
      return open(proxy, { ...options, ...proxyTls, ...serverNameOf(proxy), path, headers });
    }
    const { response, socket } = await askToConnect(proxy, url, {
      ...proxyTls,
      signal: options.signal,
      timeout: options.timeout,
    });
    if (response.statusCode !== 200) {
      socket.destroy();
      throw new Error(`the proxy answered ${response.statusCode}`);
    }
    const { connect } = process.getBuiltinModule('node:tls');
    const host = withoutBrackets(url.hostname);
    const createConnection = (): Socket => connect({ ...tls, socket, host, servername: isIP(host) ? '' : host });
    return open(url, { ...options, defaultPort: 443, createConnection });
  };
}

function directly(tls: ConnectionOptions | undefined): Opener {
  // The global agent would share a connection between two secure contexts.
  const agent = new (httpModule(tls !== undefined).Agent)({ ...tls, keepAlive: true, timeout: IDLE_CONNECTION_MS });
  return async (url, options, divertible) => {
    if (!divertible) return open(url, { agent, ...options });
    const host = withoutBrackets(url.hostname);
    const defaultPort = tls ? 443 : 80;
    const address = { host, port: Number(url.port || defaultPort), servername: isIP(host) ? '' : host };
    const connect: (options: typeof address & { onread: OnReadOpts }) => Socket = tls
      ? process.getBuiltinModule('node:tls').connect
      : connectPlainly;
    const createConnection = (): Socket => divertibleSocket((onread) => connect({ ...tls, ...address, onread }));
    return open(url, { ...options, defaultPort, createConnection });
  };
}

/** Opens requests to the host of `url`. */
export async function openerFor(settings: GitSettings, url: URL, env: NodeJS.ProcessEnv): Promise<Opener> {
  if (settings.http('curloptresolve', url).at(-1)) throw unsupported('http.curloptResolve');
  const tls = url.protocol === 'https:' ? tlsOptions(settings, url, env) : undefined;
  const proxy = await proxyOf(settings, url, env);
  if (!proxy) return directly(tls);
  return throughProxy(proxy, proxy.protocol === 'https:' ? proxyTlsOptions(settings, url, env) : {}, tls);
}
