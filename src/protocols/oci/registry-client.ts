import { LRUCache } from 'lru-cache';
import { SingleFlight } from '../../base/async.ts';
import { keyedHash } from '../../base/hash.ts';
import { closeBody, filterHeaders, type HeaderMap, isOutage } from '../../base/http.ts';
import { HOUR_MS, MIB, SECOND_MS } from '../../base/units.ts';
import { OUTAGE_PATIENCE_MS } from '../../engine/silence.ts';
import type { OriginReply, OriginRequest } from '../../origin/client.ts';
import type { Origin } from '../../origin/origins.ts';
import type { ProtocolContext } from '../protocol.ts';
import type { Login } from './caller.ts';
import { type Challenge, parseChallenge } from './challenge.ts';
import { fetchToken, type TokenAnswer, type TokenRequest } from './realm.ts';

/** Whom a registry takes a request to come from. */
export interface Identity {
  /** Empty for nobody. It may be a secret, so it is only ever kept keyed-hashed. */
  readonly id: string;
  /** Headers besides `Authorization` that may be a login. */
  readonly headers: HeaderMap;
  login(): Promise<Login | undefined>;
}

/** What a registry has said about signing in. */
export interface Greeting {
  readonly isRegistry: boolean;
  readonly challenge: Challenge | undefined;
}

export interface DatedReply extends OriginReply {
  /** When the login was put to use, for the attempt that was answered. */
  readonly askedAtMs: number;
}

export const ANONYMOUS: Identity = { id: '', headers: {}, login: async () => undefined };

/** For answers that have no body to speak of: the ping, a token and a HEAD. */
export const QUICK_TIMEOUT_MS = 30 * SECOND_MS;
/** Half of the usual life. A request may wait longer than that for its place, with its token in hand. */
const TOKEN_SURELY_LIVES_MS = 30 * SECOND_MS;
const MAX_GREETINGS = 1000;
const MAX_TOKENS_BYTES = 8 * MIB;
const MAX_RENAMED_SCOPES_BYTES = MIB;
const BYTES_FOR_EACH_KEY = 200;
const sizeCalculation = (value: string, key: string): number => BYTES_FOR_EACH_KEY + value.length + key.length;

/** Callers share a request only while it is young, so that one which hangs does not prolong an outage. */
function flightKey(key: string): string {
  return `${Math.floor(Date.now() / OUTAGE_PATIENCE_MS)} ${key}`;
}

function sameChallenge(left: Challenge | undefined, right: Challenge): boolean {
  if (left?.scheme !== 'bearer' || right.scheme !== 'bearer') return left?.scheme === right.scheme;
  return left.realm === right.realm && left.service === right.service;
}

/** Actions come in any order, and a registry may ask for fewer than it was offered. */
function coversScopes(offered: readonly string[], wanted: readonly string[]): boolean {
  const permissions = (scopes: readonly string[]): string[] =>
    scopes.flatMap((scope) => {
      const actionsAt = scope.lastIndexOf(':') + 1;
      const actions = scope.slice(actionsAt).split(',');
      return actions.map((action) => scope.slice(0, actionsAt) + action);
    });
  const held = new Set(permissions(offered));
  return permissions(wanted).every((permission) => held.has(permission));
}

/** The origin client with a registry's sign-in added. Tokens stay in memory. */
export class RegistryClient {
  readonly #context: ProtocolContext;
  readonly #tokenReuseMs: number;
  readonly #greetings = new LRUCache<string, Greeting>({ max: MAX_GREETINGS, ttl: HOUR_MS });
  readonly #tokens = new LRUCache<string, string>({ maxSize: MAX_TOKENS_BYTES, sizeCalculation });
  /** The scopes that a registry demanded in place of the usual ones. */
  readonly #renamedScopes = new LRUCache<string, string>({ maxSize: MAX_RENAMED_SCOPES_BYTES, sizeCalculation });
  readonly #pings = new SingleFlight<Greeting | undefined>();
  readonly #tokenRequests = new SingleFlight<TokenAnswer>();

  constructor(context: ProtocolContext, tokenReuseMs: number) {
    this.#context = context;
    this.#tokenReuseMs = tokenReuseMs;
  }

  /** `undefined` while the registry is failing or throttling. */
  async greeting(origin: Origin): Promise<Greeting | undefined> {
    return this.#greetings.get(origin.url) ?? this.#pings.run(flightKey(origin.url), () => this.#ping(origin));
  }

  /** A refusal by the token service comes back as if the registry had made it. A `known` challenge spares the ping. */
  async send(
    origin: Origin,
    identity: Identity,
    usual: readonly string[],
    asked: OriginRequest,
    known?: Challenge,
  ): Promise<DatedReply> {
    // A registry counts pulls, which are one kind of request among several, so no answer shows a limit on all of them.
    const limits = { wide: `${asked.method} ${asked.url}` };
    const request = { ...asked, headers: { ...asked.headers, ...identity.headers }, throttledAs: identity.id, limits };
    const login = await identity.login();
    const scopesKey = [origin.url, ...usual].join(' ');
    let scopes = this.#renamedScopes.get(scopesKey)?.split(' ') ?? usual;
    let challenge = login?.kind === 'verbatim' ? undefined : (known ?? (await this.greeting(origin))?.challenge);

    for (let mayRetry = request.body === undefined; ; mayRetry = false) {
      const tokenKey = keyedHash(this.#context.secrets[0], [origin.url, identity.id, ...scopes]);
      let reused: string | undefined;
      let askedAtMs = Date.now();
      const signIn: OriginRequest['signIn'] = async () => {
        askedAtMs = Date.now();
        if (challenge?.scheme !== 'bearer') {
          return login && login.kind !== 'refresh-token' ? { headers: { authorization: login.value } } : {};
        }
        reused = this.#tokens.get(tokenKey);
        if (reused) return { headers: { authorization: `Bearer ${reused}` } };
        const headers = filterHeaders(request.headers, (name) => name === 'user-agent' || name in identity.headers);
        const { subject, referredByOrigin } = request;
        const ordered = { headers, subject, referredByOrigin, throttledAs: identity.id, timeoutMs: QUICK_TIMEOUT_MS };
        const answer = await this.#newToken(tokenKey, { origin, challenge, scopes, login, request: ordered }, request);
        if (answer.kind === 'token') return { headers: { authorization: `Bearer ${answer.value}` } };
        return { refusal: answer.reply };
      };
      const reply = { ...(await this.#context.client.fetch({ ...request, signIn })), askedAtMs };
      const refused = reply.status === 401 && reply.redirects.length === 0 && login?.kind !== 'verbatim';
      const demanded = refused ? parseChallenge(reply.headers['www-authenticate']) : undefined;
      if (!demanded) return reply;

      this.#tokens.delete(tokenKey);
      this.#greetings.set(origin.url, { isRegistry: true, challenge: demanded });
      const wanted = demanded.scheme === 'bearer' ? (demanded.scope?.split(' ') ?? []) : [];
      const renamed = !coversScopes(scopes, wanted);
      if (renamed) this.#renamedScopes.set(scopesKey, wanted.join(' '));
      const mayHaveExpired = reused || Date.now() - askedAtMs > TOKEN_SURELY_LIVES_MS;
      const mayHelp =
        demanded.scheme === 'bearer' && (mayHaveExpired || renamed || !sameChallenge(challenge, demanded));
      if (!mayRetry || !mayHelp) return reply;
      closeBody(reply.body);
      challenge = demanded;
      if (renamed) scopes = wanted;
    }
  }

  /** The request that callers share waits out no rate limit, since some of them cannot. Those who can then ask alone. */
  async #newToken(key: string, order: TokenRequest, { signal, waits }: OriginRequest): Promise<TokenAnswer> {
    const ask = async (asked: TokenRequest): Promise<TokenAnswer> => {
      const answer = await fetchToken(this.#context, asked);
      const ttl = answer.kind === 'token' ? Math.floor(Math.min(this.#tokenReuseMs, answer.lifeMs / 2)) : 0;
      if (answer.kind === 'token' && ttl > 0) this.#tokens.set(key, answer.value, { ttl });
      return answer;
    };
    const shared = await this.#tokenRequests.run(flightKey(key), () => ask(order));
    const limited = shared.kind === 'refused' && shared.reply.status === 429;
    return limited ? ask({ ...order, request: { ...order.request, signal, waits } }) : shared;
  }

  async #ping(origin: Origin): Promise<Greeting | undefined> {
    const { status, headers, body } = await this.#context.client.fetch({
      url: `${origin.url}/v2/`,
      method: 'GET',
      headers: {},
      subject: { protocol: 'oci', repository: undefined },
      throttledAs: ANONYMOUS.id,
      timeoutMs: QUICK_TIMEOUT_MS,
    });
    closeBody(body);
    if (isOutage(status)) return undefined;
    const challenge = status === 401 ? parseChallenge(headers['www-authenticate']) : undefined;
    const isRegistry = 'docker-distribution-api-version' in headers || challenge?.scheme === 'bearer';
    this.#greetings.set(origin.url, { isRegistry, challenge });
    return { isRegistry, challenge };
  }
}
