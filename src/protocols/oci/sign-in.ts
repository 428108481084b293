/** `/v2/` and the token endpoint: what a client does before it asks for an image. */

import { withDeadline } from '../../base/async.ts';
import { CacheError } from '../../base/errors.ts';
import { closeBody, type HeaderMap, jsonReply } from '../../base/http.ts';
import { HOUR_MS, KIB, SECOND_MS } from '../../base/units.ts';
import { type Plan, replyPlan } from '../../engine/plan.ts';
import { bytesOf, type CacheRequest } from '../../engine/request.ts';
import { OUTAGE_PATIENCE_MS } from '../../engine/silence.ts';
import type { Origin } from '../../origin/origins.ts';
import { relayPlan } from '../relay.ts';
import { callerOf, headerLogin, type Login, type Right } from './caller.ts';
import { formatBearerChallenge } from './challenge.ts';
import type { OciContext } from './context.ts';
import { CATALOG } from './endpoint.ts';
import { API_VERSION, errorReply } from './errors.ts';
import { type Addressing, type ImageLocation, locateImage, registryByHost } from './location.ts';

export const TOKEN_PATH = '/v2/_cachew/token';
/** A token's scopes do not say which registry `?ns=` chose, so the challenge's `service` does. This one means none. */
const DEFAULT_SERVICE = 'cachew';
/** Older containerd never renews a token, so it has to outlast a slow pull. */
const TOKEN_LIFE_MS = HOUR_MS;
/** A token holds the login and the scopes, and has to fit in the headers that Envoy accepts. */
const MAX_TOKEN_BYTES = 32 * KIB;
const MAX_FORM_BYTES = 32 * KIB;
const SUBJECT = { protocol: 'oci', repository: undefined };

export function rightsKey({ origin, name }: ImageLocation): string {
  return `${origin.name}/${name}`;
}

/** The realm is on the host and port that the client addressed, since some clients accept no other private address. */
export function ownChallenge(
  request: CacheRequest,
  { namespace }: Addressing,
  details: { readonly scope?: string; readonly error?: string | undefined } = {},
): HeaderMap {
  const realm = request.baseUrl + TOKEN_PATH;
  const service = namespace?.name ?? DEFAULT_SERVICE;
  return { 'www-authenticate': formatBearerChallenge({ realm, service, ...details }) };
}

/** Clients that ping learn here alone that tokens exist, so this is a 401 even if every image is public. */
export function pingPlan(context: OciContext, request: CacheRequest, addressing: Addressing): Plan {
  const { presented } = callerOf(request.headers.authorization, context.tokens);
  if (presented === 'token') return replyPlan('ping', jsonReply(200, {}, API_VERSION));
  const headers = ownChallenge(request, addressing);
  const challenge = replyPlan('ping', errorReply(401, 'ask for a token first', { headers }));
  const { inPlace } = addressing;
  if (!inPlace) return challenge;
  const relay = relayPlan(context.client, request, { url: inPlace.url + request.path, subject: SUBJECT }, 'ping');
  if (presented === 'own-header') return relay;
  return {
    kind: 'deferred',
    async next() {
      // Any server may have a /v2/ of its own. One that is out is taken for a registry, so that held images still pull.
      const greeted = context.registries.greeting(inPlace).catch(() => undefined);
      const greeting = await withDeadline(greeted, OUTAGE_PATIENCE_MS, () => undefined);
      return greeting?.isRegistry === false ? relay : challenge;
    },
  };
}

/** Docker's token protocol by GET, and its OAuth 2 form by POST. */
export function tokenPlan(context: OciContext, request: CacheRequest): Plan {
  const { authorization } = request.headers;
  if (request.method === 'GET') {
    const login = authorization ? headerLogin(authorization) : undefined;
    return issuePlan(context, request, new URLSearchParams(request.query), login);
  }
  if (request.method !== 'POST') throw new CacheError('bad-method', 'ask for a token by GET or POST', { status: 405 });
  return {
    kind: 'read-body',
    limitBytes: MAX_FORM_BYTES,
    async next(body) {
      const form = new URLSearchParams((await bytesOf(body)).toString());
      return issuePlan(context, request, form, formLogin(form));
    },
  };
}

function formLogin(form: URLSearchParams): Login | undefined {
  const refreshToken = form.get('refresh_token');
  if (refreshToken) return { kind: 'refresh-token', value: refreshToken };
  const pair = `${form.get('username') ?? ''}:${form.get('password') ?? ''}`;
  return pair === ':' ? undefined : { kind: 'basic', value: `Basic ${Buffer.from(pair).toString('base64')}` };
}

function askedRights(context: OciContext, request: CacheRequest, parameters: URLSearchParams): Map<string, Right> {
  const service = parameters.get('service') ?? DEFAULT_SERVICE;
  const namespace = service === DEFAULT_SERVICE ? undefined : registryByHost(context.origins, service);
  const rights = new Map<string, Right>();
  for (const scope of parameters.getAll('scope').flatMap((list) => list.split(' '))) {
    // A name may hold a colon, before its registry's port.
    const [, name, actions = ''] =
      /^repository(?:\(\w+\))?:(.+):([^:]*)$/.exec(
        scope.replace(/^registry:catalog:.*/, `repository:${CATALOG}:pull`),
      ) ?? [];
    const location = name && locateImage(name, { inPlace: request.inPlace, namespace }, context);
    if (location && rights.get(rightsKey(location)) !== 'push')
      rights.set(rightsKey(location), /push|delete|\*/.test(actions) ? 'push' : 'pull');
  }
  return rights;
}

function issuePlan(context: OciContext, request: CacheRequest, asked: URLSearchParams, login: Login | undefined): Plan {
  const rights = [...askedRights(context, request, asked)];
  const token = context.tokens.close({ login, rights, expiresAtMs: Date.now() + TOKEN_LIFE_MS });
  if (token.length > MAX_TOKEN_BYTES) {
    const message = `the login and scopes make a token of more than ${MAX_TOKEN_BYTES} bytes`;
    throw new CacheError('token-too-large', message, { status: 400 });
  }
  const answer = {
    token,
    access_token: token,
    expires_in: TOKEN_LIFE_MS / SECOND_MS,
    issued_at: new Date().toISOString(),
  };
  const issued = replyPlan('token', jsonReply(200, answer, { 'cache-control': 'no-store' }));
  return request.inPlace && login && rights.length === 0
    ? checkedLogin(context, request.inPlace, login, issued)
    : issued;
}

/** `docker login` asks for no scope. Only in place is it known which registry should judge the login. */
function checkedLogin(context: OciContext, origin: Origin, login: Login, issued: Plan): Plan {
  return {
    kind: 'deferred',
    async next({ signal }) {
      const identity = { id: JSON.stringify(login), headers: {}, login: async () => login };
      const request = { url: `${origin.url}/v2/`, method: 'GET', headers: {}, subject: SUBJECT, signal };
      const { status, body } = await context.registries.send(origin, identity, [], request);
      closeBody(body);
      if (status === 200) return issued;
      return replyPlan('login-refused', errorReply(status, `${origin.name} answered ${status} to this login`));
    },
  };
}
