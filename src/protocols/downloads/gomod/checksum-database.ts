/** The checksum database behind `/gomod/sumdb/{name}/`. Go checks its signatures itself, so nothing here is trusted. */
import { LRUCache } from 'lru-cache';
import { closeBody, textReply } from '../../../base/http.ts';
import { MINUTE_MS, SECOND_MS } from '../../../base/units.ts';
import { type Plan, replyPlan } from '../../../engine/plan.ts';
import type { CacheRequest } from '../../../engine/request.ts';
import type { Origin } from '../../../origin/origins.ts';
import { anonymous, type Download, fileDownload, withLentCredential } from '../../http-cache/download.ts';
import { downloadPlan } from '../../http-cache/http-cache.ts';
import { immutableDownload } from '../../http-cache/lifetimes.ts';
import { downloadName, type Place } from '../../http-cache/names.ts';
import type { ProtocolContext } from '../../protocol.ts';
import { forPublicProxy } from './logins.ts';
import type { ChecksumPath } from './module-path.ts';
import type { GomodConfig } from './settings.ts';

const MAX_DATABASES = 100;
const REMEMBER_ROUTE_MS = 5 * MINUTE_MS;
const ROUTE_WAIT_MS = 10 * SECOND_MS;

export class ChecksumDatabases {
  readonly #context: ProtocolContext;
  readonly #config: GomodConfig;
  readonly #proxy: Place;
  /** Whether the upstream proxy carries a database. The last answer stands while the proxy gives none. */
  readonly #carried = new LRUCache<string, { readonly carried: boolean; readonly atMs: number }>({
    max: MAX_DATABASES,
  });

  constructor(context: ProtocolContext, config: GomodConfig, proxy: Place) {
    this.#context = context;
    this.#config = config;
    this.#proxy = proxy;
  }

  /** A listed database is asked directly. Any other goes through the upstream proxy if that carries it. */
  plan(request: CacheRequest, database: Origin, asked: ChecksumPath): Plan {
    const known = this.#carried.get(database.name);
    if (database.config) return this.#planAt(this.#direct(request, database, asked.path), database, asked);
    const planBy = (carried: boolean): Plan =>
      carried
        ? this.#planAt(this.#throughProxy(request, database, asked.path), this.#proxy.origin, asked)
        : this.#planAt(this.#direct(request, database, asked.path), database, asked);
    if (known && Date.now() - known.atMs < REMEMBER_ROUTE_MS) return planBy(known.carried);
    return {
      kind: 'deferred',
      next: async () => planBy((await this.#askProxy(request, database)) ?? known?.carried ?? false),
    };
  }

  async #askProxy(request: CacheRequest, database: Origin): Promise<boolean | undefined> {
    const download = this.#throughProxy(request, database, '/supported');
    const ask = { method: 'GET', headers: download.headers, signal: AbortSignal.timeout(ROUTE_WAIT_MS) };
    const reply = await download.fetch(ask).catch(() => undefined);
    if (reply) closeBody(reply.body);
    if (!reply || ![200, 404, 410].includes(reply.status)) return undefined;
    this.#carried.set(database.name, { carried: reply.status === 200, atMs: Date.now() });
    return reply.status === 200;
  }

  #planAt(download: Download, origin: Origin, { kind }: ChecksumPath): Plan {
    if (kind === 'tile') return downloadPlan(immutableDownload(download, () => true));
    if (kind !== 'supported') return downloadPlan(download);
    // After a 200, Go never goes to the database itself. After a 404 it does.
    const reachable =
      origin === this.#proxy.origin || origin.config || this.#context.config.unlistedOrigins === 'public';
    return reachable
      ? replyPlan('sumdb-supported', textReply(200, 'supported'))
      : replyPlan('unlisted-origin', textReply(404, `cachew: ${origin.name} is not a listed origin`));
  }

  #throughProxy(request: CacheRequest, database: Origin, path: string): Download {
    const { origin, url, segments } = this.#proxy;
    const file = this.#download(request, database, `${url}/sumdb/${database.name}${path}`);
    const download = forPublicProxy(file, origin);
    const name = downloadName(origin, [...segments, 'sumdb', database.name]);
    return withLentCredential(download, this.#context.credentials.forLending(origin, name), 'basic');
  }

  /** The caller's credentials are for the proxy, so they go to no other host. */
  #direct(request: CacheRequest, database: Origin, path: string): Download {
    return anonymous(this.#download(request, database, database.url + path));
  }

  #download(request: CacheRequest, database: Origin, url: string): Download {
    const subject = { protocol: 'gomod', repository: database.name };
    return fileDownload(this.#context, request, { subject, settings: this.#config, url });
  }
}
