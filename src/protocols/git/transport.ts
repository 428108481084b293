import { gunzipped } from '../../base/compression.ts';
import { chunksOf, closeBody, type HeaderMap, type Reply } from '../../base/http.ts';
import { VERSION } from '../../base/package.ts';
import type { AskServer, ServerTraits } from '../../git/refs.ts';
import { declineReason, serviceCall } from '../../git/smart-http.ts';
import type { OriginClient, OriginRequest } from '../../origin/client.ts';
import type { OperatorCredential } from '../../origin/credentials.ts';
import type { Origin } from '../../origin/origins.ts';
import { withLimitAs429 } from './limit-line.ts';
import { unwantedReply } from './mirror/faults.ts';

/** Which repository. A `RepositoryLocation` is one. */
export interface RepositoryAddress {
  readonly origin: Origin;
  /** At the origin, exactly: `/acme/App.git`. Each spelling has its own mirror, since some origins keep them apart. */
  readonly path: string;
  /** Folded: `github.com/acme/app`. */
  readonly name: string;
}

export interface TransportRequest extends Omit<OriginRequest, 'url' | 'subject'> {
  /** The answer is a listing, which is text, so the origin is asked to compress it. */
  readonly compressible?: boolean;
}

/** The repository at its origin, as someone reaches it. A caller's `Remote` is one. */
export interface GitTransport {
  readonly access: { readonly credential: string };
  headersWith(extra: HeaderMap): HeaderMap;
  send(endpoint: string, request: TransportRequest): Promise<Reply>;
  /** Set if the origin is known to speak version 2, so that its advertisement need not be asked for. */
  readonly server?: ServerTraits | undefined;
  /** Who had better fetch the objects that this one was shown. */
  readonly packTransport?: GitTransport | undefined;
}

/** A request to the `upload-pack` of the repository at `url`, with git's rate limits. Its answer comes back plain. */
export function uploadPackRequest(
  url: string,
  { compressible = false, ...request }: TransportRequest,
): TransportRequest {
  return {
    ...request,
    headers: compressible ? { ...request.headers, 'accept-encoding': 'gzip' } : request.headers,
    limits: {
      // Hosts count a login's requests across all repositories, but some also protect one that is busy.
      narrow: url,
      wide: 'git',
      widens: true,
      inBody: {
        covers: compressible ? 'git listings' : `git ${request.method}`,
        read: (reply) => withLimitAs429(gunzipped(reply)),
      },
    },
  };
}

export function urlOf({ origin, path }: RepositoryAddress): string {
  return origin.url + path;
}

/** For work with no caller: as the operator, or else as nobody. */
export function operatorTransport(
  client: OriginClient,
  target: RepositoryAddress,
  login: OperatorCredential | undefined,
  waiting: Pick<OriginRequest, 'waits' | 'attempts'> = { waits: 'last' },
): GitTransport {
  return {
    access: { credential: login?.id ?? '' },
    // Some hosts speak the smart protocol only to an agent whose name starts like git's.
    headersWith: (extra) => ({ 'user-agent': `git/cachew-${VERSION}`, 'accept-encoding': 'identity', ...extra }),
    async send(endpoint, options) {
      const request = uploadPackRequest(urlOf(target), { ...waiting, ...options });
      const reply = await client.fetch({
        ...request,
        url: `${urlOf(target)}/${endpoint}`,
        headers: { ...request.headers, ...(login && { authorization: await login.authorization('basic') }) },
        subject: { protocol: 'git', repository: target.name },
        throttledAs: login?.id,
      });
      return gunzipped(reply);
    },
  };
}

/** Asks the origin as whoever `transport` stands for. It throws unless the answer is git's own success. */
export function askThrough(transport: GitTransport, signal: AbortSignal): AskServer {
  return async function* (request) {
    const { endpoint, method, headers, body, answerType } = serviceCall(request);
    const reply = await transport.send(endpoint, { method, headers: transport.headersWith(headers), body, signal });
    try {
      if (declineReason(reply, answerType)) throw unwantedReply(reply);
      yield* chunksOf(reply.body);
    } finally {
      closeBody(reply.body);
    }
  };
}
