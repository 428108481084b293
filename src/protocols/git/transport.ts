import { chunksOf, closeBody, type HeaderMap, type Reply } from '../../base/http.ts';
import { VERSION } from '../../base/package.ts';
import { type Packet, PktLineDecoder } from '../../git/pkt-line.ts';
import {
  ADVERTISEMENT_ENDPOINT,
  ADVERTISEMENT_TYPE,
  declineReason,
  REQUEST_TYPE,
  RESULT_TYPE,
} from '../../git/smart-http.ts';
import type { OriginClient, OriginRequest } from '../../origin/client.ts';
import type { OperatorCredential } from '../../origin/credentials.ts';
import type { Origin } from '../../origin/origins.ts';
import { badAnswer, unwantedReply } from './mirror/faults.ts';

/** Which repository is mirrored. A `RepositoryLocation` is one. */
export interface MirrorTarget {
  readonly origin: Origin;
  /** At the origin, exactly: `/acme/App.git`. Each spelling has its own mirror, since some origins keep them apart. */
  readonly path: string;
  /** Folded: `github.com/acme/app`. */
  readonly name: string;
}

/** The repository at its origin, as someone reaches it. A caller's `Remote` is one. */
export interface OriginLink {
  readonly access: { readonly credential: string };
  headersWith(extra: HeaderMap): HeaderMap;
  send(endpoint: string, request: Omit<OriginRequest, 'url' | 'subject'>): Promise<Reply>;
}

export function urlOf({ origin, path }: MirrorTarget): string {
  return origin.url + path;
}

/** For work with no caller: as the operator, or else as nobody. */
export function operatorLink(
  client: OriginClient,
  target: MirrorTarget,
  login: OperatorCredential | undefined,
): OriginLink {
  return {
    access: { credential: login?.id ?? '' },
    // Some hosts speak the smart protocol only to an agent whose name starts like git's.
    headersWith: (extra) => ({ 'user-agent': `git/cachew-${VERSION}`, 'accept-encoding': 'identity', ...extra }),
    send: async (endpoint, request) =>
      client.fetch({
        ...request,
        url: `${urlOf(target)}/${endpoint}`,
        headers: { ...request.headers, ...(login && { authorization: await login.authorization('basic') }) },
        subject: { protocol: 'git', repository: target.name },
      }),
  };
}

export interface Question {
  readonly version: 0 | 2;
  /** The pkt-lines to post. With none, the question is the advertisement. */
  readonly lines?: readonly string[];
  readonly signal: AbortSignal;
}

/** The packets of the origin's answer, one network chunk at a time. It throws unless the answer ends with a flush. */
export async function* ask(link: OriginLink, { version, lines, signal }: Question): AsyncGenerator<Packet[]> {
  const headers = link.headersWith({
    ...(version === 2 && { 'git-protocol': 'version=2' }),
    ...(lines && { 'content-type': REQUEST_TYPE, accept: RESULT_TYPE }),
  });
  const reply = lines
    ? await link.send('git-upload-pack', { method: 'POST', headers, body: Buffer.from(lines.join('')), signal })
    : await link.send(ADVERTISEMENT_ENDPOINT, { method: 'GET', headers, signal });
  try {
    if (declineReason(reply, lines ? RESULT_TYPE : ADVERTISEMENT_TYPE)) throw unwantedReply(reply);
    const decoder = new PktLineDecoder();
    let flushed = false;
    for await (const chunk of chunksOf(reply.body)) {
      const packets = [...decoder.decode(chunk)];
      const last = packets.at(-1);
      if (last) flushed = last.kind === 'flush';
      yield packets;
    }
    if (!flushed || decoder.pending.length > 0) throw badAnswer('is cut short');
  } finally {
    closeBody(reply.body);
  }
}
