/** The origin's HEAD, branches and tags at this moment, asked for through the cache. */
import { CacheError } from '../../../base/errors.ts';
import { formatBytes, MIB } from '../../../base/units.ts';
import { FLUSH, lineOf, PktLineDecoder, pktLine } from '../../../git/pkt-line.ts';
import { commandLines, ListingParser } from '../../../git/refs.ts';
import {
  ADVERTISEMENT_ENDPOINT,
  ADVERTISEMENT_TYPE,
  type ObjectFormat,
  REQUEST_TYPE,
  RESULT_TYPE,
} from '../../../git/smart-http.ts';
import type { Head, Ref } from '../../../protocols/git/mirror/packed-refs.ts';
import type { GitHttp, GitRequest } from '../transport/http.ts';
import { refusal } from './source.ts';

export interface OriginRefs {
  readonly version: 0 | 2;
  readonly objectFormat: ObjectFormat;
  readonly head: Head;
  /** Names have one character for each byte. */
  readonly refs: readonly Ref[];
}

/** About two million refs, which are held in memory. */
export const MAX_REFS_BYTES = 256 * MIB;
const PREFIXES = ['HEAD', 'refs/heads/', 'refs/tags/'];

export function v2Post(lines: readonly string[], signal: AbortSignal): GitRequest {
  const headers = { 'git-protocol': 'version=2', 'content-type': REQUEST_TYPE, accept: RESULT_TYPE };
  return { method: 'POST', headers, body: lines.join('') + FLUSH, signal };
}

async function readLines(
  http: GitHttp,
  endpoint: string,
  request: GitRequest,
  take: (line: string) => void,
): Promise<void> {
  const response = await http.request(endpoint, request);
  const expected = request.body ? RESULT_TYPE : ADVERTISEMENT_TYPE;
  if (response.statusCode !== 200 || !response.headers['content-type']?.startsWith(expected)) {
    throw await refusal(response);
  }
  const decoder = new PktLineDecoder();
  let [sizeBytes, flushed] = [0, false];
  for await (const chunk of response) {
    sizeBytes += chunk.length;
    if (sizeBytes > MAX_REFS_BYTES) {
      throw new CacheError('too-many-refs', `the origin lists over ${formatBytes(MAX_REFS_BYTES)} of refs`);
    }
    for (const { kind, payload } of decoder.decode(chunk)) {
      flushed = kind === 'flush';
      if (kind === 'data') take(lineOf(payload));
    }
  }
  if (!flushed || decoder.pending.length > 0) throw new CacheError('bad-answer', 'the list of refs was cut short');
}

export async function listRefs(http: GitHttp, signal: AbortSignal): Promise<OriginRefs> {
  const parser = new ListingParser();
  const refs: { id: string; name: string; peeled?: string }[] = [];
  let last: (typeof refs)[number] | undefined;
  const note = (packedRefs: string): void => {
    for (const line of packedRefs.split('\n').slice(0, -1)) {
      const [id = '', name] = line.split(' ');
      if (name) last = { id, name };
      else if (last) last.peeled = id.slice(1);
      if (last && name && /^refs\/(heads|tags)\//.test(name)) refs.push(last);
    }
  };
  const advertisement = { headers: { 'git-protocol': 'version=2' }, signal };
  await readLines(http, ADVERTISEMENT_ENDPOINT, advertisement, (line) => note(parser.advertised(line)));
  if (parser.version === 2) {
    const options = ['peel', 'symrefs', ...PREFIXES.map((prefix) => `ref-prefix ${prefix}`)];
    const lines = [...commandLines('ls-refs', parser), ...options.map((option) => pktLine(`${option}\n`))];
    await readLines(http, 'git-upload-pack', v2Post(lines, signal), (line) => note(parser.listed(line)));
  }
  return { version: parser.version, objectFormat: parser.objectFormat, head: parser.head, refs };
}
