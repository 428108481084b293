import type { z } from 'zod';
import type { Environment } from './hcl.ts';

/** What the config needs to know of a strategy that lives in a folder of its own. */
export interface StrategyDeclaration<Settings = unknown> {
  /** As in `strategy NAME { … }`. */
  readonly name: string;
  block(environment: Environment): z.ZodType<Settings>;
  readonly repeatable?: boolean;
  /** On when the file has no `strategy` block. */
  readonly onByDefault?: boolean;
  /** The first segment of its paths at the cache, which no origin may take as its alias. */
  readonly reservedName?: string;
  /** The URLs that the operator wrote. What is under one may be reached, as if its origin were listed. */
  urls?(settings: Settings): readonly (string | undefined)[];
  /** Whether the block says `lend = true`. */
  lends?(settings: Settings): boolean;
}
