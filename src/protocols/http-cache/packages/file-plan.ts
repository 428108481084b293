/**
 * A released file. It is kept under the hash that the caller's own index gives, so one that is published again under
 * its old name is another entry, and one that the index no longer lists is the registry's to answer for.
 *
 * What the registry gives to strangers is held once for everyone. Anything else is held once for all logins whose index
 * gives that hash, and each of them needs a grant.
 */
import { SingleFlight } from '../../../base/async.ts';
import { toCacheError } from '../../../base/errors.ts';
import {
  closeBody,
  filterHeaders,
  isEncoded,
  isOutage,
  mediaType,
  NO_BYTES,
  type Reply,
  type ReplyHead,
  textReply,
} from '../../../base/http.ts';
import {
  type Access,
  type CachePlan,
  type Call,
  type EntryAddress,
  type Plan,
  replyPlan,
  type Source,
  type Verifier,
} from '../../../engine/plan.ts';
import { hintedBy } from '../../../origin/hint.ts';
import { digestVerifier } from '../../digest-verifier.ts';
import type { Download, DownloadReply, Fetched } from '../download.ts';
import { headersForWholeBody } from '../headers.ts';
import { downloadPlan } from '../http-cache.ts';
import { revalidatedDownload } from '../lifetimes.ts';
import { refusalPlan } from '../look-up.ts';
import { addressOf, admitWhole } from '../stored.ts';
import { asStranger, pathOfUnaskedLink, type RegistryCaller, registryDownload, takesLogin } from './caller.ts';
import { CallerListings, IndexRefusal } from './listings.ts';
import { indexDownload, loadIndex, rawIndexPlan } from './loaded-index.ts';
import { isAlikeForAll, noteAlikeForAll } from './public-packages.ts';
import type { FileDigest, FileRoute, FoundFile, IndexRoute } from './registry.ts';
import { keyOfUrl } from './site.ts';

/** A file that an index lists, as one caller asks for it. */
interface ReleasedFile {
  readonly caller: RegistryCaller;
  readonly route: FileRoute;
  readonly url: string;
  readonly digest: FileDigest | undefined;
}

const FILE_HEADERS =
  /^(content-(type|disposition|security-policy)|etag|last-modified|x-(checksum-.*|content-type-options))$/;

const publicChecks = new SingleFlight<boolean>();

/** A login for the host of the files must not go to the registry's. */
function indexReader(caller: RegistryCaller): RegistryCaller {
  return caller.fileHost ? asStranger(caller) : caller;
}

async function findFile(
  caller: RegistryCaller,
  route: FileRoute,
  url: string,
  call: Call,
): Promise<FoundFile | undefined> {
  const listings = new CallerListings(indexReader(caller), call);
  const found = await (route.find
    ? route.find(listings, url)
    : route.index && listings.inIndex(route.index, keyOfUrl(url)));
  return found && { ...found, url: route.linked ? found.url : url };
}

function downloadOf({ caller, route, url }: ReleasedFile): Download {
  const download = registryDownload(caller, route.name, url);
  return {
    ...download,
    fetch: (ask) =>
      download.fetch(ask).catch((error): DownloadReply => {
        if (toCacheError(error).code !== 'private-address' || caller.site.areaOf(url)) throw error;
        // The client goes where the index would have sent it, with its own rights.
        const text = `cachew: ${new URL(url).host} is not a public address; name it in the strategy's files to cache it`;
        return { ...textReply(307, text, { location: caller.site.publicUrlOf(url) }), redirects: [], framed: true };
      }),
  };
}

/** A host that gets no login cannot tell callers apart, so there the registry's index is the proof. */
function provingIndex({ caller, route, url }: ReleasedFile): IndexRoute | undefined {
  return takesLogin(caller, caller.site.repositoryOf(route.name), url) ? undefined : route.index;
}

function fileAddress(file: ReleasedFile, readers: 'anyone' | 'logins'): EntryAddress {
  const download = registryDownload(indexReader(file.caller), file.route.name, file.url);
  const { digest } = file;
  const owner = digest || readers === 'anyone' ? '' : downloadOf(file).credential;
  // What a login opened at the file's own host is not for all whom only the index admits.
  const kind = readers === 'logins' && provingIndex(file) ? 'index-readers' : readers;
  const address = addressOf(download, owner, 'file', kind, digest ? `${digest.algorithm}:${digest.hex}` : '');
  // With no hash, nothing would show that the file had been replaced, so a write or `max-ttl` ends it.
  return { ...address, lifetime: digest ? 'digest' : 'mutable' };
}

/** It may be the index that is out of date, so after a mismatch the next request reads that anew. */
function verifierOf({ caller, route: { index } }: ReleasedFile, { algorithm, hex }: FileDigest): Verifier {
  const verifier = digestVerifier(algorithm, hex);
  const forget = (route: IndexRoute): Promise<unknown> => {
    const reader = indexReader(caller);
    const listings = new CallerListings(reader, { signal: AbortSignal.abort() });
    return Promise.allSettled([
      caller.context.cache.delete(rawIndexPlan(indexDownload(reader, route)).address),
      listings.forget(route),
    ]);
  };
  return {
    ...verifier,
    end() {
      try {
        return verifier.end();
      } catch (error) {
        if (index) void forget(index);
        throw error;
      }
    },
  };
}

/** A page that asks for a login often comes with a 200. */
function isTheFile({ status, headers }: ReplyHead): boolean {
  return (status === 200 || status === 206) && mediaType(headers) !== 'text/html';
}

function releasedPlan(file: ReleasedFile, access: Access | undefined, checksAccess = true): CachePlan {
  const download = downloadOf(file);
  const { digest } = file;
  const source: Source = {
    kind: 'source',
    checksAccess,
    recordable: false,
    open: ({ signal }) =>
      download.fetch({
        method: 'GET',
        headers: headersForWholeBody(download.headers),
        signal,
        fill: true,
        resume: digest ? 'digest' : 'validator',
      }),
    admit(reply: Fetched) {
      if (reply.status !== 200) return { declined: reply.status === 307 ? 'private-address' : 'origin-status' };
      if (reply.sentCookie) return { declined: 'set-cookie' };
      // A success makes a grant before the hash is known to match.
      const mayBePage = mediaType(reply.headers) === 'text/html' && (access || !digest);
      if (mayBePage || isEncoded(reply.headers)) return { declined: 'unknown-answer' };
      const headers = filterHeaders(reply.headers, (name) => FILE_HEADERS.test(name));
      return admitWhole(digest ? { ...reply, framed: true, verifier: verifierOf(file, digest) } : reply, headers);
    },
  };
  const address = fileAddress(file, access ? 'logins' : 'anyone');
  return { kind: 'cache', address, subject: download.subject, access, source };
}

async function probe(download: Download, signal: AbortSignal): Promise<Reply> {
  const headers = headersForWholeBody(download.headers);
  const head = await hintedBy(download.fetch({ method: 'HEAD', headers, signal }));
  if (head && (head.status !== 200 || isTheFile(head))) return head;
  if (head) closeBody(head.body);
  return download.fetch({ method: 'GET', headers: { ...headers, range: 'bytes=0-0' }, signal });
}

async function probeIndex({ caller }: ReleasedFile, route: IndexRoute, signal: AbortSignal): Promise<Reply> {
  const index = await loadIndex(caller, route, { signal });
  if (index.status !== 200) return index.takeReply();
  try {
    if (index.isNew) await index.outline();
    return { status: index.outcome.result === 'stale' ? 503 : 200, headers: {}, body: NO_BYTES };
  } finally {
    index.close();
  }
}

function privatePlan(file: ReleasedFile): CachePlan {
  const download = downloadOf(file);
  const index = provingIndex(file);
  const access: Access = {
    scope: download.subject.repository,
    resource: index ? `listed ${download.resource}` : download.resource,
    credential: download.credential,
    ttlMs: download.settings.grantTtl,
    outageGraceMs: download.context.config.staleIfError,
    probe: (signal) => (index ? probeIndex(file, index, signal) : probe(download, signal)),
    provenBy: isTheFile,
  };
  return releasedPlan(file, access, !index);
}

/** Whether a stranger would get the very same bytes. The registry is asked only while no copy is held. */
async function isPublicFile(file: ReleasedFile, call: Call): Promise<boolean> {
  const { caller, route, url, digest } = file;
  const { cache } = caller.context;
  const address = fileAddress(file, 'anyone');
  if (!digest) return false;
  if (await cache.peek(address)) return true;
  if (await cache.peek(fileAddress(file, 'logins'))) return false;
  const stranger = asStranger(caller);
  const check = async (): Promise<boolean> => {
    const listed = await findFile(stranger, route, url, call);
    if (listed?.digest?.hex !== digest.hex || listed.url !== url) return false;
    const reply = await probe(downloadOf({ ...file, caller: stranger }), call.signal);
    closeBody(reply.body);
    return isTheFile(reply);
  };
  return publicChecks.run(JSON.stringify(address), () => check().catch(() => false));
}

async function planFor(caller: RegistryCaller, route: FileRoute, url: string, call: Call): Promise<Plan> {
  const { credential } = registryDownload(caller, route.name, url);
  const found = await findFile(caller, route, url, call).catch(toCacheError);
  if (found && !(found instanceof Error)) {
    const location = credential && route.linked && pathOfUnaskedLink(caller, route.name, found.url);
    if (location) return replyPlan('redirect', textReply(307, "cachew: this is another package's file", { location }));
    const file = { caller, route, ...found };
    if (credential && !(await isPublicFile(file, call))) return privatePlan(file);
    if (credential) await noteAlikeForAll(caller, route.name);
    return releasedPlan({ ...file, caller: credential ? asStranger(caller) : caller }, undefined);
  }
  if (found && isOutage(found.status) && credential && (await isAlikeForAll(caller, route.name))) {
    return planFor(asStranger(caller), route, url, call);
  }
  if (!route.linked) return downloadPlan(revalidatedDownload(registryDownload(caller, route.name, url)));
  if (found instanceof IndexRefusal) return refusalPlan(found.reply);
  if (found) throw found;
  return replyPlan('not-listed', textReply(404, "cachew: the registry's index lists no such file"));
}

/** `url` is the real one that the request's path stands for, unless the route is `linked`. */
export function filePlan(caller: RegistryCaller, route: FileRoute, url: string): Plan {
  return { kind: 'deferred', next: (call) => planFor(caller, route, url, call) };
}
