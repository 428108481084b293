/** The origin client refuses a host that the config has closed. But a hit asks no origin, so the hook must refuse it too. */
import { CacheError, hasCode } from '../base/errors.ts';
import { strategyUrls } from '../config/blocks/downloads.ts';
import { defaultOriginUrl } from '../config/blocks/origin.ts';
import type { Config } from '../config/schema.ts';
import { resolvePublic } from '../origin/public-address.ts';
import type { Match } from '../protocols/protocol.ts';

export class ClosedOrigins {
  readonly #config: Config;
  readonly #namedByStrategies: ReadonlySet<string>;
  /** Such a strategy chooses its hosts itself, as that of a checksum database, and so does a tunnel's own check. */
  readonly #exemptProtocols: ReadonlySet<string>;
  /** Listed until a reload, and at a private address. */
  readonly #private: ReadonlySet<string>;

  constructor(config: Config, privateNames: readonly string[] = []) {
    this.#config = config;
    this.#namedByStrategies = new Set(strategyUrls(config).map((url) => new URL(url).host));
    const withUrls = config.downloads.filter(({ urls }) => urls.length > 0);
    this.#exemptProtocols = new Set(['tunnel', ...withUrls.map(({ strategy }) => strategy)]);
    this.#private = new Set(privateNames);
  }

  /** What the next config closes. An origin that had another `url` needs no look-up: its entries are kept under that. */
  async after(next: Config): Promise<ClosedOrigins> {
    const removed = this.#config.origins.filter(
      ({ name, url }) => url === defaultOriginUrl(name) && !next.origins.some((origin) => origin.name === name),
    );
    const found = await Promise.all(
      removed.map(({ name, url }) =>
        resolvePublic(new URL(url).hostname).then(
          () => [],
          (error) => (hasCode(error, 'private-address') ? [name] : []),
        ),
      ),
    );
    return new ClosedOrigins(next, [...this.#private, ...found.flat()]);
  }

  refusalOf({ origin, protocol }: Match): CacheError | undefined {
    if (!origin || origin.config) return undefined;
    if (this.#config.unlistedOrigins === 'public' && !this.#private.has(origin.name)) return undefined;
    if (this.#exemptProtocols.has(protocol) || this.#namedByStrategies.has(new URL(origin.url).host)) return undefined;
    const text = `${origin.name} is not a listed origin; add an origin block for it`;
    return new CacheError('unlisted-origin', text, { status: 403 });
  }
}
