/** `strategy proxy`. A request that came by way of the proxy belongs to one host, and never to the cache's own routes. */
import { normalizeHost } from '../../base/address.ts';
import { CacheError } from '../../base/errors.ts';
import { NO_BYTES, type Reply, textReply } from '../../base/http.ts';
import type { Plan } from '../../engine/plan.ts';
import type { CacheRequest } from '../../engine/request.ts';
import type { ListedOrigin } from '../../origin/origins.ts';
import type { ProxyTarget } from '../../origin/proxy-route.ts';
import { type ServedHost, servedHosts } from '../../origin/served-hosts.ts';
import type { Match, ProtocolContext } from '../protocol.ts';
import { absoluteFormMatch } from './absolute-form.ts';
import { tunnelPlan, webSocketPlan } from './splice.ts';

/** Envoy answers a CONNECT that it terminates. The hook only lets it go on. */
const TERMINATE: Plan = {
  kind: 'pass',
  reason: 'connect',
  forwardable: true,
  source: async () => ({ status: 503, headers: {}, body: NO_BYTES }),
};

function unserved(host: string): CacheError {
  const text = `the service's config does not have the proxy serve ${host}; Envoy's must be made from the same file`;
  return new CacheError('unlisted-origin', text, { status: 403 });
}

function badHost(): CacheError {
  return new CacheError('bad-host', 'this names no host and port', { status: 400 });
}

/** Git and Java send a proxy login only once they are asked for it. */
function askingForLogin({ headers }: CacheRequest): (error: CacheError) => Reply {
  return ({ code, status, message }) =>
    code === 'denied' && !('proxy-authorization' in headers)
      ? textReply(407, `cachew: ${message}`, { 'proxy-authenticate': 'Basic realm="cachew"' })
      : textReply(status, `cachew: ${message}`);
}

export class ForwardProxy {
  readonly #context: ProtocolContext;
  readonly #hosts: readonly ServedHost[];

  constructor(context: ProtocolContext) {
    this.#context = context;
    this.#hosts = servedHosts(context.config, context.origins);
  }

  /** The origin that is served in place. Inside a tunnel its route says which, whatever `Host` the client sends. */
  originOf({ way, host }: ProxyTarget, authority: string): ListedOrigin | undefined {
    if (way === 'tunnel') return undefined;
    const name = host || normalizeHost(authority.replace(/:80$/, ''));
    return this.#hosts.find((served) => served.name === name)?.origin;
  }

  /** `inPlaceMatch` offers the request to the other protocols. Throws for one that has no place to go. */
  match(request: CacheRequest, target: ProxyTarget, inPlaceMatch: () => Match | undefined): Match | undefined {
    const { config } = this.#context;
    const { inPlace, authority } = request;
    if (!config.proxy || (!inPlace && target.host)) throw unserved(target.host || authority);
    const explain = askingForLogin(request);
    if (target.way === 'tunnel') return { ...this.#tunnel(authority), explain };
    if (target.way === 'connect')
      return {
        protocol: 'proxy',
        origin: inPlace,
        repository: undefined,
        action: 'read',
        explain,
        plan: () => TERMINATE,
      };

    const known = inPlace && inPlaceMatch();
    if (target.way === 'host') {
      const upgrading = inPlace && known && request.headers.upgrade?.toLowerCase() === 'websocket';
      return upgrading ? { ...known, plan: () => webSocketPlan(this.#context, request, inPlace) } : known;
    }
    if (known && known.protocol !== 'other') {
      const own = known.explain ?? explain;
      return { ...known, explain: (error) => (error.code === 'denied' ? explain : own)(error) };
    }
    const origin = inPlace ?? this.#context.origins.byHost(authority.replace(/:80$/, ''));
    if (!origin) throw badHost();
    // An origin's address, or one that keeps to its routes. As a stranger it would still be reached at a private address.
    if (origin.config && !inPlace)
      throw new CacheError('off-route', `${origin.name} is not served by the proxy under this name`, { status: 403 });
    return { ...absoluteFormMatch(this.#context, config.proxy, request, origin), explain };
  }

  /** Nobody can tell what goes through it, so to the policy it is a write. */
  #tunnel(authority: string): Match {
    const { config, origins } = this.#context;
    const name = /:[1-9]\d*$/.test(authority) ? normalizeHost(authority) : undefined;
    if (!name) throw badHost();
    const url = new URL(`https://${name}`);
    const plan = (): Plan => {
      if (config.unlistedOrigins !== 'public') {
        const text = `${name} is not a listed origin; add an origin block for it, or name it in NO_PROXY`;
        throw new CacheError('unlisted-origin', text, { status: 403 });
      }
      if (config.url && url.hostname === new URL(config.url).hostname)
        throw new CacheError('private-address', `${name} is the cache itself; name it in NO_PROXY`, { status: 403 });
      // Another spelling of a served host would pass by the policy's rules on its repositories.
      if (this.#hosts.some(({ authorities }) => authorities.includes(`${url.hostname}:${url.port || 443}`)))
        throw new CacheError('bad-host', `ask for ${name} by that very name`, { status: 400 });
      return tunnelPlan(this.#context, url);
    };
    const origin = { name: origins.byHost(name)?.name ?? name, url: url.origin, config: undefined };
    return { protocol: 'tunnel', origin, repository: undefined, action: 'write', plan };
  }
}
