import type { AdvertisedRegistry } from '../../base/advertised-registry.ts';
import type { StrategyDeclaration } from '../../config/strategy-declaration.ts';
import type { Origins } from '../../origin/origins.ts';
import type { Protocol, ProtocolContext } from '../protocol.ts';
import type { Mount } from './mounts.ts';

/** What an operator asked to purge. */
export interface PurgeTarget {
  readonly text: string;
  /** The same as an http(s) URL with a path, if it can be read as one. */
  readonly url: URL | undefined;
}

/** All that the service knows of a download strategy. Each function is called once for each of its blocks. */
export interface Strategy<Settings = unknown> extends StrategyDeclaration<Settings> {
  /** For paths of its own choosing. */
  protocol?(context: ProtocolContext, settings: Settings): Protocol;
  /** For everything under a URL, by prefix and in place. */
  mounts?(context: ProtocolContext, settings: Settings): Mount[];
  /** For `cachew env`. */
  advertised?(settings: Settings): AdvertisedRegistry;
  /** The scopes that may hold the target, beside the one that a file's own URL gives. */
  purgeNames?(settings: Settings, target: PurgeTarget, origins: Origins): string[];
}
