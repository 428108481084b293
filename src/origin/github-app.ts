import { createPrivateKey, type KeyObject, sign } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { z } from 'zod';
import { SingleFlight } from '../base/async.ts';
import { CacheError } from '../base/errors.ts';
import { collectBody, isOutage, type ReplyHead } from '../base/http.ts';
import { parseJson } from '../base/json.ts';
import { VERSION } from '../base/package.ts';
import { MIB, MINUTE_MS, SECOND_MS } from '../base/units.ts';
import type { GithubAppConfig } from '../config/blocks/credentials.ts';
import type { Logger } from '../telemetry/log.ts';
import type { OriginClient } from './client.ts';
import { readSecret, unusableSecret } from './credentials-secret.ts';
import type { Origin } from './origins.ts';

/** GitHub refuses a JWT from the future, or one that lasts over ten minutes, by its own clock. */
const JWT_BACKDATE_SECONDS = 60;
const JWT_LIFETIME_SECONDS = 8 * 60;
/** A token must outlast the start of whatever it is handed to. */
const RENEW_BEFORE_EXPIRY_MS = 5 * MINUTE_MS;
/** Anonymous callers choose the names, and must not spend the App's rate limit. */
const NOT_INSTALLED_MS = 5 * MINUTE_MS;
const RETRY_AFTER_REFUSAL_MS = 5 * SECOND_MS;
const API_TIMEOUT_MS = 30 * SECOND_MS;
const MAX_ANSWER_BYTES = MIB;
const MAX_TOKENS = 10_000;

const installationAnswer = z.object({ id: z.int().positive() });
const tokenAnswer = z.object({ token: z.string().regex(/^[!-~]+$/), expires_at: z.iso.datetime({ offset: true }) });

export async function readAppKey({ privateKey }: GithubAppConfig, origin: Origin): Promise<KeyObject> {
  const what = `the github-app private key of ${origin.name}`;
  const pem = await readSecret(privateKey, what);
  try {
    // A key on one line of an environment file has `\n` for its line breaks, and one in a heredoc is indented.
    const key = createPrivateKey(pem.replaceAll('\\n', '\n').replace(/\s*[\r\n]\s*/g, '\n'));
    if (key.asymmetricKeyType === 'rsa') return key;
  } catch {
    // OpenSSL's own message names no cause that an operator could act on.
  }
  throw unusableSecret(what, 'is not an unencrypted RSA key in PEM form');
}

function signJwt(appId: string, key: KeyObject): string {
  const now = Math.floor(Date.now() / SECOND_MS);
  const signed = [
    { alg: 'RS256', typ: 'JWT' },
    { iss: appId, iat: now - JWT_BACKDATE_SECONDS, exp: now + JWT_LIFETIME_SECONDS },
  ]
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.');
  return `${signed}.${sign('sha256', Buffer.from(signed), key).toString('base64url')}`;
}

/** github.com and ghe.com have a host for their API, and an Enterprise Server has a path. */
export function defaultApiUrl({ url }: Origin): string {
  return /^https:\/\/(github\.com|[\w-]+\.ghe\.com)$/.test(url) ? url.replace('//', '//api.') : `${url}/api/v3`;
}

/** The number of a repository that has been renamed or transferred, if that is what a redirect within the API says. */
export function movedRepositoryId(apiUrl: string, next: URL): number | undefined {
  const start = `${apiUrl}/repositories/`;
  const id = next.href.startsWith(start) && /^(\d{1,15})\//.exec(next.href.slice(start.length))?.[1];
  return id ? Number(id) : undefined;
}

/** `owner/repository`, from a path that starts so. A wiki is read with its repository's token. */
const keyOf = (path: string): string =>
  path
    .replace(/\.wiki$/, '')
    .split('/', 2)
    .join('/');

interface ApiAnswer extends ReplyHead {
  readonly json: unknown;
}

/** Gets installation tokens. Each can read the contents of one repository and do nothing else. */
export class GithubApp {
  readonly #config: GithubAppConfig;
  readonly #origin: Origin;
  readonly #client: OriginClient;
  readonly #log: Logger;
  readonly #apiUrl: string;
  readonly #tokens = new LRUCache<string, { token: string; expiresAtMs: number }>({ max: MAX_TOKENS });
  readonly #notInstalled = new LRUCache<string, true>({ max: MAX_TOKENS, ttl: NOT_INSTALLED_MS });
  readonly #failures = new LRUCache<string, CacheError>({ max: MAX_TOKENS, ttl: RETRY_AFTER_REFUSAL_MS });
  readonly #requests = new SingleFlight<string | undefined>();

  constructor(config: GithubAppConfig, origin: Origin, { client, log }: { client: OriginClient; log: Logger }) {
    this.#config = config;
    this.#origin = origin;
    this.#client = client;
    this.#log = log;
    this.#apiUrl = config.apiUrl ?? defaultApiUrl(origin);
  }

  /** False for a while after GitHub has said that the App is not installed on the repository. */
  mayCover(path: string): boolean {
    return !this.#notInstalled.has(keyOf(path));
  }

  /** `undefined` if the App is not installed on the repository, which may still be a public one. */
  async token(path: string): Promise<string | undefined> {
    const key = keyOf(path);
    const held = this.#tokens.get(key);
    if (held && held.expiresAtMs - Date.now() > RENEW_BEFORE_EXPIRY_MS) return held.token;
    if (!this.mayCover(path)) return undefined;
    try {
      return await this.#requests.run(key, () => this.#newToken(key));
    } catch (error) {
      if (held && held.expiresAtMs > Date.now()) return held.token;
      throw error;
    }
  }

  async #newToken(key: string): Promise<string | undefined> {
    const failure = this.#failures.get(key);
    if (failure) throw failure;
    const answer = await this.#askForToken(key);
    const issued = answer.status < 300 && tokenAnswer.safeParse(answer.json).data;
    if (issued) {
      this.#tokens.set(key, { token: issued.token, expiresAtMs: Date.parse(issued.expires_at) });
      return issued.token;
    }
    // The answer may hold a token, so none of it goes into a message.
    const message = `the GitHub App got no token for ${key}: ${explain(answer.status)}`;
    if (answer.status !== 404 && answer.status !== 422) {
      const refusal = new CacheError('github-app-refused', message, { status: 502 });
      this.#failures.set(key, refusal);
      throw refusal;
    }
    this.#notInstalled.set(key, true);
    this.#log.warn(`${message}. Until then it is read with no login`);
    return undefined;
  }

  /** Gives the first answer that is not the one hoped for, or else the token's. */
  async #askForToken(key: string): Promise<ApiAnswer> {
    const jwt = signJwt(this.#config.appId, await readAppKey(this.#config, this.#origin));
    const [owner = '', repository = ''] = key.split('/');
    let { installationId } = this.#config;
    let scope: object = { repositories: [repository] };
    if (installationId === undefined) {
      let found = await this.#call(
        `/repos/${encodeURIComponent(owner)}/${encodeURIComponent(repository)}/installation`,
        jwt,
        key,
      );
      const { location = '' } = found.headers;
      const id =
        URL.canParse(location, this.#apiUrl) && movedRepositoryId(this.#apiUrl, new URL(location, this.#apiUrl));
      if (id) {
        found = await this.#call(`/repositories/${id}/installation`, jwt, key);
        scope = { repository_ids: [id] };
      }
      installationId = found.status === 200 ? installationAnswer.safeParse(found.json).data?.id : undefined;
      if (installationId === undefined) return found;
    }
    const body = { ...scope, permissions: { contents: 'read' } };
    return this.#call(`/app/installations/${installationId}/access_tokens`, jwt, key, body);
  }

  async #call(path: string, jwt: string, key: string, body?: object): Promise<ApiAnswer> {
    const reply = await this.#client.fetch({
      url: this.#apiUrl + path,
      method: body ? 'POST' : 'GET',
      headers: {
        accept: 'application/vnd.github+json',
        authorization: `Bearer ${jwt}`,
        'user-agent': `cachew/${VERSION}`,
        ...(body && { 'content-type': 'application/json' }),
      },
      body: body && Buffer.from(JSON.stringify(body)),
      subject: { protocol: 'github-app', repository: `${this.#origin.name}/${key}` },
      referredByOrigin: true,
      throttledAs: `github-app ${this.#config.appId}`,
      signal: AbortSignal.timeout(API_TIMEOUT_MS),
    });
    const json = parseJson((await collectBody(reply.body, MAX_ANSWER_BYTES)).toString('utf8'));
    return { status: reply.status, headers: reply.headers, json };
  }
}

function explain(status: number): string {
  if (status < 400) return "the API's answer was not understood; check api-url";
  if (status === 401) return 'the API answered 401; check app-id, the private key and the clock';
  if (status === 403)
    return 'the API answered 403; check that the App is not suspended, and that this address is allowed';
  if (status === 429) return "the API's rate limit is spent";
  if (isOutage(status)) return `the API answered ${status}`;
  return `the API answered ${status}; install the App on that repository, with read access to its contents`;
}
