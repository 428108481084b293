/** Reference discovery (gitprotocol-pack, and `ls-refs` in gitprotocol-v2). */
import { DELIMITER, FLUSH, lineOf, pktLine } from '../../../git/pkt-line.ts';
import type { GitHttp } from '../transport/http.ts';
import { exchange, probeFailure, type Timing } from './exchange.ts';

export interface Discovery {
  /** The version that the server chose. */
  readonly protocol: 0 | 2;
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
}

const REF_LINE = /^([0-9a-f]{40}|[0-9a-f]{64}) ([^ ]+)/;
const MAX_CAPABILITIES = 1000;
const MAX_WANTS = 2_000_000;

export function packets(lines: Iterable<string>): string {
  let text = '';
  for (const line of lines) text += pktLine(`${line}\n`);
  return text;
}

export function commandBody(command: string, capabilities: readonly string[], lines: Iterable<string>): string {
  const format = capabilities.filter((capability) => capability.startsWith('object-format='));
  return packets([`command=${command}`, ...format]) + DELIMITER + packets(lines) + FLUSH;
}

export async function discover(http: GitHttp, version: number): Promise<Discovered> {
  const capabilities: string[] = [];
  const ids = new Set<string>();
  let protocol = 0 as 0 | 2;
  let refs = 0;
  let head: string | undefined;

  function takeRef(line: string): void {
    const [, id, name] = REF_LINE.exec(line) ?? [];
    // Neither a peeled tag nor the line of an empty repository is a ref.
    if (!id || !name || name.endsWith('^{}')) return;
    refs++;
    if (name === 'HEAD') head = id;
    if (/^(HEAD$|refs\/(heads|tags)\/)/.test(name)) ids.add(id);
    if (ids.size > MAX_WANTS) throw probeFailure(`the repository has more than ${MAX_WANTS} branches and tags`);
  }

  const advertisement = await exchange(http, version, undefined, ({ kind, payload }) => {
    if (kind !== 'data') return;
    const line = lineOf(payload);
    if (line === 'version 2') {
      protocol = 2;
    } else if (protocol === 2) {
      capabilities.push(line);
    } else {
      const [ref = '', offered = ''] = line.split('\0');
      capabilities.push(...offered.split(' ').filter(Boolean));
      takeRef(ref);
    }
    if (capabilities.length > MAX_CAPABILITIES)
      throw probeFailure(`the server offers more than ${MAX_CAPABILITIES} capabilities`);
  });
  const asked = ['peel', 'symrefs', 'ref-prefix HEAD', 'ref-prefix refs/heads/', 'ref-prefix refs/tags/'];
  const listing =
    protocol === 2
      ? await exchange(http, 2, commandBody('ls-refs', capabilities, asked), ({ payload }) => takeRef(lineOf(payload)))
      : null;
  return { discovery: { protocol, capabilities, refs, advertisement, listing }, ids, head };
}
