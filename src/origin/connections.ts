import { X509Certificate } from 'node:crypto';
import { subscribe } from 'node:diagnostics_channel';
import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import type { Duplex } from 'node:stream';
import { Agent, type DiagnosticsChannel, type Dispatcher, Pool, ProxyAgent } from 'undici';
import { withoutBrackets } from '../base/address.ts';
import { CacheError, messageOf } from '../base/errors.ts';
import { type HeaderMap, MAX_RESPONSE_HEAD_BYTES } from '../base/http.ts';
import { proxyFor } from '../base/proxy-environment.ts';
import { repairNextResponse } from '../base/response-repair.ts';
import { SECOND_MS } from '../base/units.ts';
import { strategyUrls } from '../config/blocks/downloads.ts';
import type { Environment } from '../config/hcl.ts';
import type { Config } from '../config/schema.ts';
import { noteIrregularServer } from './irregular-servers.ts';
import { loopMarkOf, withLoopMark } from './loop.ts';
import type { ListedOrigin, Origins } from './origins.ts';
import { publicLookup, resolvePublic } from './public-address.ts';
import { connectFailure, dialPublic, dialThrough } from './tunnel.ts';

const CONNECT_TIMEOUT_MS = 10 * SECOND_MS;

subscribe('undici:client:sendHeaders', (message) => {
  const { request, socket } = message as DiagnosticsChannel.ClientSendHeadersMessage;
  if (request.method !== 'CONNECT') repairNextResponse(socket, () => noteIrregularServer(String(request.origin)));
});

/** How a URL is reached, for the origin client and for anything else that must obey the same rules. */
export interface Reach {
  readonly owner: ListedOrigin | undefined;
  /** An origin block or a strategy names the URL. */
  readonly named: boolean;
  /** It may be at a private address. Otherwise only public ones may be connected to. */
  readonly trusted: boolean;
  readonly proxy: string | undefined;
}

/** Whether a request may reach a named URL at a private address. One that only a strategy names has no owner. */
export type Trust = (owner: ListedOrigin | undefined) => boolean;

export const TRUST_NONE: Trust = () => false;

function factory(origin: string | URL, options: object): Dispatcher {
  return new Pool(origin, { ...options, maxHeaderSize: MAX_RESPONSE_HEAD_BYTES });
}

function readCertificates(path: string): string {
  try {
    const pem = readFileSync(path, 'utf8');
    new X509Certificate(pem);
    return pem;
  } catch (error) {
    throw new CacheError(
      'bad-config',
      `ca-file ${path} holds no PEM certificate that can be read: ${messageOf(error)}`,
    );
  }
}

/** Decides whether a URL may be reached, and keeps the connection pools that reach it. */
export class Connections {
  /** What marks the cache's own requests, where they could come back to it. */
  readonly loopMark: string | undefined;
  readonly #origins: Origins;
  readonly #allowsUnlisted: boolean;
  readonly #strategyUrls: readonly string[];
  readonly #environment: Environment;
  readonly #authorities = new Map<ListedOrigin | undefined, string>();
  readonly #dispatchers = new Map<string, Dispatcher>();

  constructor(config: Config, origins: Origins, environment: Environment) {
    this.#origins = origins;
    this.#allowsUnlisted = config.unlistedOrigins === 'public';
    // The proxy passes on all else at a host that a strategy names.
    this.#strategyUrls = strategyUrls(config).map((url) => (config.proxy ? new URL(url).origin : url));
    this.loopMark = loopMarkOf(config);
    this.#environment = environment;
    for (const origin of origins.listed) {
      if (origin.config.caFile) this.#authorities.set(origin, readCertificates(origin.config.caFile));
    }
  }

  addressOf(url: URL): string | undefined {
    return this.#origins.addressOf(url);
  }

  /** `referredByOrigin` says that a listed origin pointed at this URL. Throws a 403 for one that may not be reached. */
  reach(url: URL, referredByOrigin: boolean, trusts: Trust = () => true): Reach {
    const owner = this.#origins.ownerOf(url);
    const target = `${url.origin}${url.pathname}/`;
    const named = owner !== undefined || this.#strategyUrls.some((base) => target.startsWith(`${base}/`));
    if (!/^https?:$/.test(url.protocol) || !(named || referredByOrigin || this.#allowsUnlisted)) {
      throw new CacheError('unlisted-origin', `${url.host} is not a listed origin; add an origin block for it`, {
        status: 403,
      });
    }
    return { owner, named, trusted: named && trusts(owner), proxy: proxyFor(url, this.#environment) };
  }

  async dispatcherFor(url: URL, { owner, trusted, proxy }: Reach): Promise<Dispatcher> {
    // The check at connect time sees neither an address literal nor a name that a proxy resolves.
    if (!trusted && (proxy || isIP(withoutBrackets(url.hostname)))) await resolvePublic(url.hostname);
    const key = `${owner?.name ?? ''} ${trusted} ${proxy ?? ''}`;
    let dispatcher = this.#dispatchers.get(key);
    if (!dispatcher) {
      const connect = { ca: this.#authorities.get(owner), timeout: CONNECT_TIMEOUT_MS };
      dispatcher = proxy
        ? new ProxyAgent({
            factory,
            uri: proxy,
            requestTls: connect,
            proxyTunnel: false,
            headers: withLoopMark({}, this.loopMark),
          })
        : new Agent({ factory, connect: trusted ? connect : { ...connect, lookup: publicLookup } });
      if (this.loopMark) {
        dispatcher = dispatcher.compose(
          (dispatch) => (request, handler) =>
            dispatch({ ...request, headers: withLoopMark(request.headers as HeaderMap, this.loopMark) }, handler),
        );
      }
      this.#dispatchers.set(key, dispatcher);
    }
    return dispatcher;
  }

  /** A bare connection to a host at a public address, whether or not it is listed. */
  async tunnelTo(url: URL, wanted: AbortSignal): Promise<Duplex> {
    const proxy = proxyFor(url, this.#environment);
    const connecting = new AbortController();
    const giveUp = (): void => connecting.abort();
    const timer = setTimeout(giveUp, CONNECT_TIMEOUT_MS);
    wanted.addEventListener('abort', giveUp);
    try {
      return await (proxy
        ? dialThrough(new URL(proxy), url, withLoopMark({}, this.loopMark), connecting.signal)
        : dialPublic(url, connecting.signal));
    } catch (error) {
      throw connectFailure(error, url.host);
    } finally {
      clearTimeout(timer);
      wanted.removeEventListener('abort', giveUp);
    }
  }

  async close(): Promise<void> {
    await Promise.all([...this.#dispatchers.values()].map((dispatcher) => dispatcher.destroy()));
  }
}
