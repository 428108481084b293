/** Reference discovery (gitprotocol-pack, and `ls-refs` in gitprotocol-v2). */

import type { ObjectFormat } from '../../../git/object-format.ts';
import { type AskServer, discoverRefs, isBranchOrTag, RefParser } from '../../../git/refs.ts';
import { CLONE_PREFIXES } from '../../../git/requests.ts';
import type { ProtocolVersion } from '../../../git/smart-http.ts';
import type { RepositoryHttp } from '../transport/repository.ts';
import { newTiming, probeFailure, type Timing, timedAnswer } from './exchange.ts';

export interface Discovery {
  /** The version that the server chose. */
  readonly protocol: ProtocolVersion;
  readonly capabilities: readonly string[];
  readonly refs: number;
  readonly advertisement: Timing;
  /** In version 2, refs come from a second request. */
  readonly listing: Timing | null;
}

export interface Discovered {
  readonly discovery: Discovery;
  /** What HEAD, the branches and the tags point at. */
  readonly ids: ReadonlySet<string>;
  readonly head: string | undefined;
  readonly objectFormat: ObjectFormat;
}

const MAX_WANTS = 2_000_000;

export async function discover(http: RepositoryHttp, version: ProtocolVersion): Promise<Discovered> {
  const [advertisement, listing] = [newTiming(), newTiming()];
  const ask: AskServer = (request) => timedAnswer(http, request, request.body ? listing : advertisement);
  const parser = new RefParser();
  const ids = new Set<string>();
  for await (const refs of discoverRefs(ask, parser, CLONE_PREFIXES, version)) {
    for (const { id } of refs.filter(isBranchOrTag)) ids.add(id);
    if (ids.size > MAX_WANTS) throw probeFailure(`the repository has more than ${MAX_WANTS} branches and tags`);
  }
  const { version: protocol, capabilities, objectFormat } = parser;
  const head = parser.head.id;
  if (head) ids.add(head);
  const refs = parser.count + (head ? 1 : 0);
  const discovery = { protocol, capabilities, refs, advertisement, listing: protocol === 2 ? listing : null };
  return { discovery, ids, head, objectFormat };
}
