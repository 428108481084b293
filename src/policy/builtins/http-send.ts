/** Makes a policy's HTTP requests. They are the operator's own, so the rules on which origins may be reached do not apply. */
import { readFile } from 'node:fs/promises';
import { STATUS_CODES } from 'node:http';
import { type ConnectionOptions, rootCertificates } from 'node:tls';
import { LRUCache } from 'lru-cache';
import { type Dispatcher, EnvHttpProxyAgent, interceptors, request } from 'undici';
import { parse as parseYaml } from 'yaml';
import { Semaphore, SingleFlight } from '../../base/async.ts';
import { CacheError, codeOf, hasCode } from '../../base/errors.ts';
import { sha256Hex } from '../../base/hash.ts';
import { bodyStream, collectBody, type HeaderMap, mediaType, toHeaderMap } from '../../base/http.ts';
import { VERSION } from '../../base/package.ts';
import { formatBytes, MIB, MINUTE_MS, SECOND_MS } from '../../base/units.ts';
import { encodeForPolicy } from '../json.ts';
import type { HttpOptions, HttpRequest } from './http-request.ts';

const MAX_ANSWER_BYTES = 4 * MIB;
const MAX_CACHED_BYTES = 32 * MIB;
const MAX_REQUESTS_AT_ONCE = 64;
const MAX_QUEUE_WAIT_MS = 4 * SECOND_MS;
/** A request outlives the decision that gave up on it, so that a slow answer still reaches the cache. */
const MAX_REQUEST_MS = MINUTE_MS;
const MAX_REDIRECTS = 10;
const MAX_TLS_SETTINGS = 16;

/** Those that RFC 9110, 15.1, calls cacheable. */
const CACHEABLE_STATUSES: ReadonlySet<number> = new Set([200, 203, 204, 206, 300, 301, 308, 404, 405, 410, 414, 501]);

function freshForMs(options: HttpOptions, headers: HeaderMap): number {
  if (options.force_cache) return (options.force_cache_duration_seconds ?? 0) * SECOND_MS;
  const control = headers['cache-control']?.toLowerCase() ?? '';
  if (!options.cache || /\bno-(store|cache)\b/.test(control)) return 0;
  const maxAge = /(?:^|[\s,])max-age="?(\d+)/.exec(control)?.[1];
  const lifetimeMs = maxAge
    ? Number(maxAge) * SECOND_MS
    : Date.parse(headers.expires ?? '') - (Date.parse(headers.date ?? '') || Date.now());
  return lifetimeMs - (Number(headers.age) || 0) * SECOND_MS || 0;
}

function decodeBody(options: HttpOptions, headers: HeaderMap, text: string): unknown {
  const type = mediaType(headers);
  try {
    if (options.force_json_decode || /^application\/(.*\+)?json$/.test(type)) return JSON.parse(text);
    if (options.force_yaml_decode || /^application\/(x-)?yaml$/.test(type))
      return parseYaml(text, { logLevel: 'error' });
  } catch {
    // As in opa, the policy still has raw_body.
  }
  return null;
}

/** Files are read for each request, so that a rotated certificate is taken up. */
async function tlsSettings(options: HttpOptions): Promise<ConnectionOptions> {
  const pem = async (inline?: string, file?: string) => inline || (file && (await readFile(file, 'utf8'))) || undefined;
  const ca = await pem(options.tls_ca_cert, options.tls_ca_cert_file);
  return {
    ca: ca && options.tls_use_system_certs ? [ca, ...rootCertificates] : ca,
    cert: await pem(options.tls_client_cert, options.tls_client_cert_file),
    key: await pem(options.tls_client_key, options.tls_client_key_file),
    ...(options.tls_server_name && { servername: options.tls_server_name }),
    ...(options.tls_insecure_skip_verify && { rejectUnauthorized: false }),
  };
}

/** By code and not by message, which may quote the URL or a header. */
function reasonOf(thrown: unknown): string {
  if (thrown instanceof Error && thrown.name === 'TimeoutError') return 'it timed out';
  if (hasCode(thrown, 'answer-too-large')) return `the answer is larger than ${formatBytes(MAX_ANSWER_BYTES)}`;
  return thrown instanceof CacheError ? thrown.message : (codeOf(thrown) ?? 'a network error');
}

export class HttpSender {
  readonly #answers = new LRUCache<string, ArrayBuffer>({
    maxSize: MAX_CACHED_BYTES,
    sizeCalculation: (answer, key) => answer.byteLength + key.length,
  });
  readonly #agents = new LRUCache<string, Dispatcher>({
    max: MAX_TLS_SETTINGS,
    dispose: (agent) => void agent.close().catch(() => {}),
  });
  readonly #flights = new SingleFlight<ArrayBuffer>();
  readonly #places = new Semaphore(MAX_REQUESTS_AT_ONCE);
  #closed = false;

  cached({ key }: HttpRequest): ArrayBuffer | undefined {
    return this.#answers.get(key);
  }

  /** Resolves to the value of the call, encoded. It rejects when no answer came, unless `raise_error` is false. */
  async send({ key, options }: HttpRequest): Promise<ArrayBuffer> {
    const fetch = (): Promise<ArrayBuffer> => this.#fetchInTurn(key, options);
    try {
      return await (options.cache || options.force_cache ? this.#flights.run(key, fetch) : fetch());
    } catch (thrown) {
      const message = `http.send to ${new URL(options.url).host} failed: ${reasonOf(thrown)}`;
      if (options.raise_error) throw new CacheError('policy-error', message);
      return encodeForPolicy({ status_code: 0, error: { code: 'eval_http_send_network_error', message } });
    }
  }

  async #fetchInTurn(key: string, options: HttpOptions): Promise<ArrayBuffer> {
    const release = await this.#places.acquire(MAX_QUEUE_WAIT_MS);
    if (!release) throw new CacheError('policy-error', `${MAX_REQUESTS_AT_ONCE} requests are already under way`);
    try {
      return await this.#fetch(key, options);
    } finally {
      release();
    }
  }

  async #dispatcher(options: HttpOptions): Promise<Dispatcher> {
    const tls = await tlsSettings(options);
    if (this.#closed) throw new CacheError('policy-error', 'the service is stopping');
    const id = sha256Hex(JSON.stringify(tls));
    const agent = this.#agents.get(id) ?? new EnvHttpProxyAgent({ connect: tls as object, requestTls: tls as object });
    this.#agents.set(id, agent);
    return options.enable_redirect ? agent.compose(interceptors.redirect({ maxRedirections: MAX_REDIRECTS })) : agent;
  }

  async #fetch(key: string, options: HttpOptions): Promise<ArrayBuffer> {
    const url = new URL(options.url);
    const sent: HeaderMap = { 'user-agent': `cachew-envoy/${VERSION}` };
    if (url.username) {
      sent.authorization = `Basic ${Buffer.from(decodeURIComponent(`${url.username}:${url.password}`)).toString('base64')}`;
    }
    for (const [name, value] of Object.entries(options.headers ?? {})) sent[name.toLowerCase()] = value;
    const response = await request(url, {
      dispatcher: await this.#dispatcher(options),
      method: options.method.toUpperCase(),
      headers: sent,
      body: options.raw_body ?? (options.body === undefined ? null : JSON.stringify(options.body)),
      signal: AbortSignal.timeout(Math.ceil(Math.min(options.timeout || MAX_REQUEST_MS, MAX_REQUEST_MS))),
    });
    const body = bodyStream(response.body, () => response.body.on('error', () => {}).destroy());
    const text = (await collectBody(body, MAX_ANSWER_BYTES)).toString('utf8');
    const headers = toHeaderMap(response.headers);
    const answer = encodeForPolicy({
      status: `${response.statusCode} ${STATUS_CODES[response.statusCode] ?? ''}`,
      status_code: response.statusCode,
      headers: Object.fromEntries(Object.entries(response.headers).map(([name, value]) => [name, [value].flat()])),
      body: decodeBody(options, headers, text),
      raw_body: text,
    });
    const ttl = CACHEABLE_STATUSES.has(response.statusCode) ? Math.floor(freshForMs(options, headers)) : 0;
    if (ttl > 0) this.#answers.set(key, answer, { ttl });
    return answer;
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([...this.#agents.values()].map((agent) => agent.destroy()));
  }
}
