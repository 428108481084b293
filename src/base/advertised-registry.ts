/** Where the service lists its package registries, for `cachew env`. */
export const REGISTRIES_PATH = '/api/v1/registries';

export interface AdvertisedRegistry {
  /** The strategy's name. */
  readonly kind: string;
  readonly url: string;
  /** What a client is pointed at, below the cache's URL. */
  readonly path: string;
  readonly rewritesLinks: boolean;
}
