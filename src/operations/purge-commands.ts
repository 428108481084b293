/** A purge as an operator asks for it: by a URL or by a pattern, for real or as a dry run. */
import { CacheError } from '../base/errors.ts';
import type { History } from '../telemetry/history.ts';
import type { OperationsContext } from './context.ts';
import { type Found, KnownNames } from './known-names.ts';
import { type PurgeReport, purgeAll } from './purge.ts';
import { purgePatternOf, purgeScopesOf, spelledAsName } from './purge-target.ts';

/** `cacheUrl` is where the caller reaches the cache. Both throw a 404 if the text names nothing that is known. */
export interface PurgeCommands {
  dryRun(text: string, cacheUrl: string): Promise<Found>;
  purge(text: string, cacheUrl: string): Promise<PurgeReport>;
}

export function purgeCommands(context: OperationsContext, history: History): PurgeCommands {
  const known = new KnownNames(context, history);

  async function unknownName(text: string): Promise<CacheError> {
    const typed = spelledAsName(context, text);
    const nearest = await known.nearest(typed);
    const hint =
      nearest.length > 0 ? `did you mean ${nearest.join(' or ')}?` : '"cachew status" lists the busiest names';
    return new CacheError('unknown-name', `nothing was purged: the cache knows nothing as ${typed}; ${hint}`, {
      status: 404,
    });
  }

  async function dryRun(text: string, cacheUrl: string): Promise<Found> {
    const found = await (text.includes('*')
      ? known.matching(purgePatternOf(context, text))
      : known.among(purgeScopesOf(context, text, cacheUrl)));
    if (found.names.length === 0 && found.silent.length === 0) throw await unknownName(text);
    return found;
  }

  /** A replica that did not list its names may hold others that match, so it has not confirmed the pattern. */
  async function purgePattern(text: string, cacheUrl: string): Promise<PurgeReport> {
    const { names, silent } = await dryRun(text, cacheUrl);
    const report = await purgeAll(context, names);
    return {
      ...report,
      confirmed: report.confirmed.filter((replica) => !silent.includes(replica)),
      unconfirmed: [...new Set([...report.unconfirmed, ...silent])].sort(),
    };
  }

  /** A name that seems unknown is purged all the same, which does no harm. */
  async function purgeUrl(text: string, cacheUrl: string): Promise<PurgeReport> {
    const names = purgeScopesOf(context, text, cacheUrl);
    // First, since a purge takes away the mirror and the fills by which a name may be known.
    const inUse = await known.inUse(names);
    const report = await purgeAll(context, names);
    if (!inUse && report.entries === 0 && report.unconfirmed.length === 0) throw await unknownName(text);
    return report;
  }

  return { dryRun, purge: (text, cacheUrl) => (text.includes('*') ? purgePattern : purgeUrl)(text, cacheUrl) };
}
