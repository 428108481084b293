import type { z } from 'zod';
import { matchesPattern } from '../../base/pattern.ts';
import { HOUR_MS, MINUTE_MS } from '../../base/units.ts';
import { block, duration, flag, LABEL, listOf, many, megabytes, oneOf, parsed } from '../fields.ts';
import { hostAndPathPattern } from '../patterns.ts';
import { SNAPSHOT_DEFAULTS, snapshotFields, snapshotRepositoryFields } from './snapshots.ts';

const objectId = parsed(
  (value) => (/^([0-9a-f]{40}|[0-9a-f]{64})$/i.test(value) ? value.toLowerCase() : undefined),
  'a whole object id',
);

/** The keys that a `repository` block may override. */
const repositoryFields = {
  refsMaxAge: duration.optional(),
  grantTtl: duration.optional(),
  mirror: oneOf('auto', 'always', 'never').optional(),
  /** As in Block's cachew, 0 turns the timer off. */
  repackInterval: duration.transform((ms) => ms || Number.POSITIVE_INFINITY).optional(),
  fsckObjects: flag.optional(),
  fsckSkipList: listOf(objectId).optional(),
  ...snapshotRepositoryFields,
};

const DEFAULTS = {
  refsMaxAge: 0,
  grantTtl: MINUTE_MS,
  mirror: 'auto' as 'auto' | 'always' | 'never',
  repackInterval: HOUR_MS,
  fsckObjects: true,
  fsckSkipList: [] as string[],
  ...SNAPSHOT_DEFAULTS,
};

export type RepositorySettings = typeof DEFAULTS;

const repositoryBlock = block({ [LABEL]: hostAndPathPattern, ...repositoryFields }).transform(
  ({ [LABEL]: pattern, ...settings }) => ({
    pattern,
    settings,
  }),
);

export const gitBlock = block({
  ...repositoryFields,
  ...snapshotFields,
  mirrorLimitMb: megabytes.default(50_000),
  repository: many(repositoryBlock),
}).transform(({ repository, mirrorLimitMb, ...settings }) => ({
  settings: { ...DEFAULTS, ...settings },
  overrides: repository,
  mirrorLimitMb,
}));

export type GitConfig = z.output<typeof gitBlock>;

/** `name` is `host/path`, folded. Where several `repository` blocks match, the later one wins. */
export function repositorySettings(config: GitConfig, name: string): RepositorySettings {
  let settings = config.settings;
  for (const override of config.overrides) {
    if (matchesPattern(override.pattern, name)) settings = { ...settings, ...override.settings };
  }
  return settings;
}
