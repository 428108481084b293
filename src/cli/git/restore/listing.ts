/** The origin's HEAD, branches and tags at this moment, asked for through the cache. */
import { CacheError } from '../../../base/errors.ts';
import { formatBytes, MIB } from '../../../base/units.ts';
import { discoverRefs, type Head, isBranchOrTag, type Ref, RefParser, type ServerTraits } from '../../../git/refs.ts';
import { CLONE_PREFIXES } from '../../../git/requests.ts';
import type { ServiceRequest } from '../../../git/smart-http.ts';
import type { RepositoryHttp } from '../transport/repository.ts';
import { askUploadPack } from '../transport/upload-pack.ts';

export interface OriginRefs extends ServerTraits {
  readonly head: Head;
  readonly refs: readonly Ref[];
}

/** About two million refs, which are held in memory. */
export const MAX_REFS_BYTES = 256 * MIB;

export async function listRefs(http: RepositoryHttp, signal: AbortSignal): Promise<OriginRefs> {
  async function* ask(request: ServiceRequest): AsyncGenerator<Buffer> {
    let sizeBytes = 0;
    for await (const chunk of await askUploadPack(http, request, signal)) {
      sizeBytes += chunk.length;
      if (sizeBytes > MAX_REFS_BYTES) {
        throw new CacheError('too-many-refs', `the origin lists over ${formatBytes(MAX_REFS_BYTES)} of refs`);
      }
      yield chunk;
    }
  }
  const parser = new RefParser();
  const refs: Ref[] = [];
  for await (const listed of discoverRefs(ask, parser, CLONE_PREFIXES)) refs.push(...listed.filter(isBranchOrTag));
  if (parser.shallow) throw new CacheError('shallow-origin', 'the repository is shallow at its origin');
  const { version, capabilities, objectFormat, head } = parser;
  return { version, capabilities, objectFormat, head, refs };
}
