import type { LRUCache } from 'lru-cache';
import type { OciConfig } from '../../config/blocks/oci.ts';
import type { ProtocolContext } from '../protocol.ts';
import type { TokenClaims } from './caller.ts';
import type { Link, Links } from './links.ts';
import type { RegistryClient } from './registry-client.ts';
import type { TokenCipher } from './token-cipher.ts';

export interface Proof {
  /** When the registry was asked. */
  readonly atMs: number;
  /** The link of the manifest that lists the digest, unless the registry answered for the digest itself. */
  readonly listedBy?: Link;
}

export interface OciContext extends ProtocolContext {
  readonly oci: OciConfig;
  readonly registries: RegistryClient;
  readonly links: Links;
  /** By a keyed hash of the repository and the caller, and then the digest. */
  readonly proofs: LRUCache<string, Proof>;
  readonly tokens: TokenCipher<TokenClaims>;
  /** For an upload that a registry goes on with at a path outside the repository's own. */
  readonly uploadPaths: TokenCipher<{ readonly repositoryUrl: string; readonly url: string }>;
  /** The URLs of repositories that lately refused an anonymous read, so that a login is tried first there. */
  readonly knownPrivate: LRUCache<string, true>;
}
