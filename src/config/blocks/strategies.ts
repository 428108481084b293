import type { z } from 'zod';
import { type FileContext, many, one } from '../fields.ts';
import type { StrategyDeclaration } from '../strategy-declaration.ts';
import type { DownloadBlock } from './downloads.ts';
import { gitBlock } from './git.ts';
import { ociBlocks } from './oci.ts';
import { proxyBlock } from './proxy.ts';

function keyOf({ name }: StrategyDeclaration): string {
  return name.replace(/-([a-z])/g, (_, letter: string) => letter.toUpperCase());
}

/** Every `strategy NAME { … }` block. The type leaves out the declared ones, which are read through `downloadBlocks`. */
export function strategyBlocks(file: FileContext) {
  const declared: Record<never, z.ZodType> = Object.fromEntries(
    file.strategies.map((each) => [keyOf(each), (each.repeatable ? many : one)(each.block(file.environment))]),
  );
  return {
    git: one(gitBlock),
    ...ociBlocks(file),
    proxy: one(proxyBlock(file)),
    ...declared,
  };
}

/** What is on when the file has no `strategy` block. */
export function defaultStrategies({ strategies }: FileContext): string[] {
  return ['git', 'oci', ...strategies.filter(({ onByDefault }) => onByDefault).map(({ name }) => name)];
}

/** The blocks of the declared strategies in a file that has been parsed. */
export function downloadBlocks({ strategies }: FileContext, parsed: Record<string, unknown>): DownloadBlock[] {
  return strategies.flatMap((strategy) =>
    [parsed[keyOf(strategy)] ?? []].flat().map((settings, index) => ({
      strategy: strategy.name,
      path: [keyOf(strategy), index],
      settings,
      urls: (strategy.urls?.(settings) ?? []).filter((url) => url !== undefined),
      lends: strategy.lends?.(settings) ?? false,
    })),
  );
}
