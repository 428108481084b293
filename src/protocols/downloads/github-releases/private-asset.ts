/**
 * With a token, an asset comes through the API. Each token has its own copy of the release's list of assets, which is
 * GitHub's word that it may read them. Tokens share the bytes where that list gives their digest.
 */
import { CacheError } from '../../../base/errors.ts';
import { hashParts } from '../../../base/hash.ts';
import { closeBody, filterHeaders, type HeaderMap, type Reply, textReply } from '../../../base/http.ts';
import type { CachePlan, Call, Plan } from '../../../engine/plan.ts';
import type { OperatorCredential } from '../../../origin/credentials.ts';
import type { Download, DownloadRequest } from '../../http-cache/download.ts';
import { headersForWholeBody, SANDBOX } from '../../http-cache/headers.ts';
import { factReply, type LookUp, lookUp, refusalPlan } from '../../http-cache/look-up.ts';
import { addressOf, admitWhole, insteadOfFill, storedPlan } from '../../http-cache/stored.ts';
import { type Asset, readAssets } from './api.ts';
import type { AssetPath } from './asset-path.ts';
import { type AssetSource, publicAssetPlan } from './public-asset.ts';

async function asHolderOf(login: OperatorCredential, ask: DownloadRequest): Promise<DownloadRequest> {
  return { ...ask, headers: { ...ask.headers, authorization: await login.authorization('bearer') } };
}

function listAssets(
  source: AssetSource,
  path: AssetPath,
  login: OperatorCredential,
  call: Call,
): Promise<LookUp<Asset[]>> {
  const release = source.downloadAt({ ...path, file: '' });
  const ask = async (anonymous: DownloadRequest) => {
    const reply = await source.api.release(path.tag, await asHolderOf(login, anonymous));
    // Only the ETag is kept: the API's own lifetime of a minute would hide a replaced asset.
    if (reply.status === 200) return factReply(reply, await readAssets(reply), /^etag$/);
    return reply.status === 304 ? { ...reply, headers: {} } : reply;
  };
  return lookUp({ ...release, credential: login.id }, { resource: `assets-1 ${release.resource}`, ask }, call);
}

function contentPlan(source: AssetSource, download: Download, asset: Asset, login: OperatorCredential): CachePlan {
  const version = hashParts([asset.id, asset.sizeBytes, asset.sha256, asset.updatedAt].map(String));
  const headers: HeaderMap = {
    'content-type': 'application/octet-stream',
    'cache-control': 'private, no-cache',
    etag: `"${version.slice(0, 32)}"`,
    ...SANDBOX,
  };
  return {
    kind: 'cache',
    address: addressOf({ ...download, resource: 'asset' }, asset.sha256 ? '' : login.id, version),
    subject: download.subject,
    access: undefined,
    source: insteadOfFill(download) ?? {
      kind: 'source',
      async open({ signal }) {
        const whole = headersForWholeBody(download.headers);
        const ask: DownloadRequest = {
          method: 'GET',
          headers: whole,
          signal,
          fill: true,
          resume: asset.sha256 ? 'digest' : 'validator',
        };
        return source.api.content(asset, await asHolderOf(login, ask));
      },
      admit(reply) {
        if (reply.status !== 200) return { declined: 'origin-status' };
        const size: HeaderMap =
          asset.sizeBytes === undefined || reply.headers['content-encoding']
            ? {}
            : { 'content-length': String(asset.sizeBytes) };
        const described = filterHeaders(reply.headers, (name) => /^content-(disposition|encoding)$/.test(name));
        return admitWhole(
          { ...reply, headers: { ...reply.headers, ...size }, sha256: asset.sha256 },
          { ...headers, ...described },
        );
      },
      checksAccess: true,
      recordable: false,
    },
  };
}

/** The public URL may work while the API does not. */
function asRefusal(thrown: unknown): LookUp<never> {
  if (!(thrown instanceof CacheError)) throw thrown;
  return { kind: 'refused', reply: textReply(thrown.status, `cachew: ${thrown.message}`) };
}

/** A token that was meant for something else must not keep its holder from a public asset. */
async function publicOr(refusal: Reply, source: AssetSource, path: AssetPath, call: Call): Promise<Plan> {
  const { reply } = await source.downloadAt(path).context.cache.load(publicAssetPlan(source, path), call);
  closeBody(reply.body);
  return reply.status === 200 ? publicAssetPlan(source, path) : refusalPlan(refusal);
}

/** `login` is the caller's own `Authorization`, or what the operator lends. */
export function privateAssetPlan(source: AssetSource, path: AssetPath, login: OperatorCredential): Plan {
  const download = source.downloadAt(path);
  return {
    kind: 'deferred',
    estimate: () => storedPlan(download),
    async next(call) {
      const found = await listAssets(source, path, login, call).catch(asRefusal);
      if (found.kind === 'refused') return publicOr(found.reply, source, path, call);
      const asset = found.fact.find(({ name }) => name === path.file);
      if (!asset) return refusalPlan(textReply(404, 'cachew: the release has no asset of this name'));
      return { ...contentPlan(source, download, asset, login), foundStale: found.stale };
    },
  };
}
