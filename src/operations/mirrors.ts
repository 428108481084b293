import { SECOND_MS } from '../base/units.ts';
import type { OperationsContext } from './context.ts';
import type { MirrorReport } from './status-report.ts';

const WARM_TOPIC = 'warm/1';
/** For the replicas to hear of a push. Nobody waits for the fetch, since a forge gives a webhook only seconds. */
const WARM_NOTICE_MS = 2 * SECOND_MS;

export function mirrorReports(context: OperationsContext): MirrorReport[] {
  return (context.mirrors?.status() ?? []).map((mirror) => ({
    repository: mirror.repository,
    state: mirror.state,
    problem: mirror.problem,
    packs: mirror.packs ?? 0,
    looseObjects: mirror.looseObjects ?? 0,
    hasBitmap: mirror.bitmap ?? false,
    sizeBytes: mirror.sizeBytes ?? 0,
    builtAtMs: mirror.builtAtMs,
    fetchedAtMs: mirror.updatedAtMs,
  }));
}

/** A webhook may land on any replica, so the one that has the repository's mirror is found by telling them all. */
export function mirrorWarmer(context: OperationsContext): (name: string) => Promise<unknown> {
  const { fleet } = context.storage;
  fleet.answer<string, boolean>(WARM_TOPIC, async (name) => {
    void context.mirrors?.warm(name);
    return true;
  });
  return (name) => fleet.ask(WARM_TOPIC, name, WARM_NOTICE_MS);
}
