import { createPrivateKey, type KeyObject, sign } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { z } from 'zod';
import { SingleFlight } from '../base/async.ts';
import { CacheError } from '../base/errors.ts';
import { collectBody, isOutage } from '../base/http.ts';
import { VERSION } from '../base/package.ts';
import { MIB, MINUTE_MS, SECOND_MS } from '../base/units.ts';
import type { GithubAppConfig } from '../config/blocks/credentials.ts';
import type { OriginClient } from './client.ts';
import { readSecret, unusableSecret } from './credentials-secret.ts';
import type { Origin } from './origins.ts';

/** GitHub refuses a JWT from the future, or one that lasts over ten minutes, by its own clock. */
const JWT_BACKDATE_SECONDS = 60;
const JWT_LIFETIME_SECONDS = 8 * 60;
/** A token must outlast the start of whatever it is handed to. */
const RENEW_BEFORE_EXPIRY_MS = 5 * MINUTE_MS;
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

/** Gets installation tokens. Each can read the contents of one repository and do nothing else. */
export class GithubApp {
  readonly #config: GithubAppConfig;
  readonly #origin: Origin;
  readonly #client: OriginClient;
  readonly #apiUrl: string;
  readonly #tokens = new LRUCache<string, { token: string; expiresAtMs: number }>({ max: MAX_TOKENS });
  readonly #requests = new SingleFlight<string>();

  constructor(config: GithubAppConfig, origin: Origin, client: OriginClient) {
    this.#config = config;
    this.#origin = origin;
    this.#client = client;
    this.#apiUrl =
      config.apiUrl ?? (origin.url === 'https://github.com' ? 'https://api.github.com' : `${origin.url}/api/v3`);
  }

  /** `path` starts with `owner/repository`. */
  async token(path: string): Promise<string> {
    // A wiki is read with its repository's token.
    const [owner = '', repository = ''] = path.replace(/\.wiki$/, '').split('/');
    const key = `${owner}/${repository}`;
    const held = this.#tokens.get(key);
    if (held && held.expiresAtMs - Date.now() > RENEW_BEFORE_EXPIRY_MS) return held.token;
    try {
      return await this.#requests.run(key, () => this.#newToken(owner, repository));
    } catch (error) {
      if (held && held.expiresAtMs > Date.now()) return held.token;
      throw error;
    }
  }

  async #newToken(owner: string, repository: string): Promise<string> {
    const key = `${owner}/${repository}`;
    const jwt = signJwt(this.#config.appId, await readAppKey(this.#config, this.#origin));
    const lookUp = `/repos/${encodeURIComponent(owner)}/${encodeURIComponent(repository)}/installation`;
    const id = this.#config.installationId ?? (await this.#call(lookUp, installationAnswer, { jwt, key })).id;
    const body = { repositories: [repository], permissions: { contents: 'read' } };
    const answer = await this.#call(`/app/installations/${id}/access_tokens`, tokenAnswer, { jwt, key, body });
    this.#tokens.set(key, { token: answer.token, expiresAtMs: Date.parse(answer.expires_at) });
    return answer.token;
  }

  async #call<T>(
    path: string,
    schema: z.ZodType<T>,
    { jwt, key, body }: { jwt: string; key: string; body?: object },
  ): Promise<T> {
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
    const text = (await collectBody(reply.body, MAX_ANSWER_BYTES)).toString('utf8');
    try {
      if (reply.status < 300) return schema.parse(JSON.parse(text));
    } catch {
      // The answer may hold a token, so none of it goes into the error.
    }
    throw new CacheError('github-app-refused', `the GitHub App got no token for ${key}: ${explain(reply.status)}`, {
      status: reply.status === 404 || reply.status === 422 ? 404 : 502,
    });
  }
}

function explain(status: number): string {
  if (status < 300) return "the API's answer was not understood; check api-url";
  if (status === 401) return 'the API answered 401; check app-id, the private key and the clock';
  if (isOutage(status)) return `the API answered ${status}`;
  return `the API answered ${status}; install the App on that repository, with read access to its contents`;
}
