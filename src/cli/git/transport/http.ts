/** HTTP requests to one repository, made as git would make them. */
import type { IncomingMessage } from 'node:http';
import { CacheError, codeOf, messageOf } from '../../../base/errors.ts';
import { addHeader, type HeaderMap, MAX_RESPONSE_HEAD_BYTES } from '../../../base/http.ts';
import { repairNextResponse } from '../../../base/response-repair.ts';
import { MINUTE_MS } from '../../../base/units.ts';
import { GitSettings, isTrue } from './config.ts';
import { type Opener, openerFor } from './connection.ts';
import { authorizationOf, basicAuthorization, fillCredential, reportCredential } from './credentials.ts';
import { loginInUrl, standingLogins, type UrlLogin, usernameOnly } from './logins.ts';
import type { UserGitOptions } from './run.ts';

export interface GitHttpOptions extends Pick<UserGitOptions, 'cwd' | 'env'> {
  /** The origin's URL that this one stands for. The default is what `cachew git setup` recorded. */
  readonly originUrl?: string | undefined;
  /** Replaces every other `Authorization`, and no credential helper is asked. */
  readonly authorization?: string | undefined;
  readonly settings?: GitSettings | undefined;
  /** The answers prove nothing about the login, so helpers are not told to keep or forget it. */
  readonly keepHelpersUntold?: boolean | undefined;
}

export interface GitRequest {
  readonly method?: string;
  readonly headers?: HeaderMap;
  readonly body?: Buffer | undefined;
  readonly signal?: AbortSignal | undefined;
  /** The answer will go to `takeBody`, and so gets a connection of its own. */
  readonly longBody?: boolean;
}

const SILENCE_TIMEOUT_MS = 10 * MINUTE_MS;

function httpUrl(text: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url && /^https?:$/.test(url.protocol)) return url;
  throw new CacheError('bad-url', 'the URL must start with http:// or https://');
}

/** What git sends to a URL before anything has asked for a login. */
function standingHeaders(settings: GitSettings, url: URL): HeaderMap {
  const headers: HeaderMap = {};
  const login = loginInUrl(url);
  for (const [name, value] of settings.extraHeaders(url))
    addHeader(headers, name, Buffer.from(value).toString('latin1'));
  // Git's own transport spells it so, and the cache keeps a grant for each spelling.
  if (headers.authorization) headers.authorization = headers.authorization.replace(/^basic /i, 'Basic ');
  else if (login?.password) headers.authorization = basicAuthorization(login.username, login.password);
  return headers;
}

export class GitHttp {
  readonly #url: URL;
  /** Whose credential helpers answer a 401. */
  readonly #loginUrl: URL;
  readonly #options: GitHttpOptions;
  readonly #settings: GitSettings;
  readonly #open: Opener;
  readonly #headers: HeaderMap;
  /** Helpers are asked once, however many requests are refused at the same moment. */
  #login: Promise<unknown> | undefined;

  private constructor(url: URL, settings: GitSettings, open: Opener, options: GitHttpOptions) {
    const origin = options.originUrl ? httpUrl(options.originUrl) : settings.originOf(url);
    this.#url = url;
    this.#loginUrl = origin ?? url;
    this.#options = options;
    this.#settings = settings;
    this.#open = open;
    this.#headers = {
      'user-agent': 'git/cachew',
      ...(origin && standingHeaders(settings, origin)),
      ...standingHeaders(settings, url),
      ...(options.authorization && { authorization: options.authorization }),
    };
  }

  /** `repositoryUrl` is reached as it is, with no `insteadOf`. */
  static async to(repositoryUrl: string, options: GitHttpOptions = {}): Promise<GitHttp> {
    const url = httpUrl(repositoryUrl);
    const settings = options.settings ?? (await GitSettings.read(options));
    return new GitHttp(url, settings, await openerFor(settings, url, { ...process.env, ...options.env }), options);
  }

  /** With no login, and no slash at its end. */
  get url(): string {
    return this.#url.origin + this.#url.pathname.replace(/\/+$/, '');
  }

  get followsRedirects(): boolean {
    return isTrue(this.#settings.http('followredirects', this.#url).at(-1) ?? 'initial');
  }

  /** The same login under another name, if that is at the same origin. On the cache, each prefix is an origin. */
  renamed(repositoryUrl: string): GitHttp | undefined {
    const path = this.#loginUrl.pathname.replace(/\/+$/, '');
    const prefix = this.url.endsWith(path) ? this.url.slice(0, this.url.length - path.length) : this.#url.origin;
    if (!repositoryUrl.startsWith(`${prefix}/`)) return undefined;
    const originUrl = Object.assign(new URL(this.#loginUrl), { pathname: repositoryUrl.slice(prefix.length) }).href;
    const renamed = new GitHttp(new URL(repositoryUrl), this.#settings, this.#open, { ...this.#options, originUrl });
    Object.assign(renamed.#headers, this.#headers);
    return renamed;
  }

  /** A repository on another host, which gets no login that was meant for this one. */
  elsewhere(repositoryUrl: string): Promise<GitHttp> {
    return GitHttp.to(repositoryUrl, { ...this.#options, originUrl: undefined, authorization: undefined });
  }

  /** What each request carries, with any login that has been accepted. It holds secrets. */
  get headers(): Readonly<HeaderMap> {
    return this.#headers;
  }

  /**
   * `endpoint` is under the repository (`info/refs?…`), or a path on its host if it starts with a slash. Any status is an
   * answer, and no redirect is followed. Read the answer or destroy it; a body that is cut short throws.
   */
  async request(endpoint: string, request: GitRequest = {}): Promise<IncomingMessage> {
    const url = new URL(endpoint.startsWith('/') ? this.#url.origin + endpoint : `${this.url}/${endpoint}`);
    const hadLogin = this.#headers.authorization !== undefined;
    const answer = await this.#send(url, request, this.#headers);
    if (answer.statusCode !== 401 || hadLogin) return answer;
    answer.destroy();
    if (this.#login) return this.#login.then(() => this.#send(url, request, this.#headers));
    const retried = this.#sendWithLogin(url, request, answer.headersDistinct['www-authenticate'] ?? []);
    this.#login = retried;
    return retried;
  }

  async #sendWithLogin(url: URL, request: GitRequest, challenges: readonly string[]): Promise<IncomingMessage> {
    const { cwd, env } = this.#options;
    const logins = standingLogins(this.#settings, this.#loginUrl, { ...process.env, ...env });
    for (const login of logins) {
      const answer = await this.#sendAs(login, url, request);
      if (answer.statusCode !== 401) return answer;
      answer.destroy();
    }
    const username = usernameOnly(logins);
    const known = [
      ['capability[]', 'authtype'] as const,
      ...(username ? [['username', username] as const] : []),
      ...challenges.map((line) => ['wwwauth[]', line] as const),
    ];
    const credential = await fillCredential(this.#loginUrl, known, { cwd, env, signal: request.signal });
    if (!credential) return this.#send(url, request, this.#headers);
    const authorization = authorizationOf(credential);
    const answer = await this.#send(url, request, { ...this.#headers, authorization });
    const status = answer.statusCode ?? 0;
    if (status !== 401) this.#headers.authorization = authorization;
    if ((status === 401 || status < 300) && !this.#options.keepHelpersUntold)
      await reportCredential(status === 401 ? 'reject' : 'approve', credential, { cwd, env });
    return answer;
  }

  async #sendAs({ username, password }: UrlLogin, url: URL, request: GitRequest): Promise<IncomingMessage> {
    const authorization = basicAuthorization(username, password);
    const answer = await this.#send(url, request, { ...this.#headers, authorization });
    if (answer.statusCode !== 401) this.#headers.authorization = authorization;
    return answer;
  }

  async #send(url: URL, request: GitRequest, own: HeaderMap): Promise<IncomingMessage> {
    const { method, headers, body, signal, longBody } = request;
    try {
      const options = { method, headers: { ...own, ...headers }, signal, maxHeaderSize: MAX_RESPONSE_HEAD_BYTES };
      const outgoing = await this.#open(url, options, longBody);
      outgoing.once('socket', (socket) => repairNextResponse(socket));
      outgoing.setTimeout(SILENCE_TIMEOUT_MS, () => outgoing.destroy(new Error('it has gone silent')));
      return await new Promise((resolve, reject) => outgoing.once('response', resolve).on('error', reject).end(body));
    } catch (error) {
      signal?.throwIfAborted();
      const hint = /CERT|SIGNATURE/.test(codeOf(error) ?? '') ? "; name its CA in git's http.sslCAInfo" : '';
      throw new CacheError('unreachable', `cannot reach ${url.origin} (${messageOf(error) || codeOf(error)})${hint}`);
    }
  }
}
