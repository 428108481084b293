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
import { type Asset, findAsset, readAssets } from './api.ts';
import type { AssetPath } from './asset-path.ts';
import { type AssetSource, publicAssetPlan } from './public-asset.ts';

/** The caller's own Authorization, or what the operator lends. */
export type ApiLogin = OperatorCredential & { readonly followsRenames?: boolean };

async function asHolderOf(login: ApiLogin, ask: DownloadRequest): Promise<DownloadRequest> {
  const authorization = await login.authorization('bearer');
  return authorization ? { ...ask, headers: { ...ask.headers, authorization } } : ask;
}

function listAssets(source: AssetSource, path: AssetPath, login: ApiLogin, call: Call): Promise<LookUp<Asset[]>> {
  const release = source.downloadAt({ ...path, file: '' });
  const ask = async (anonymous: DownloadRequest) => {
    let reply = await source.api.release(path.tag, await asHolderOf(login, anonymous));
    // A list that was stored before a rename does not tell of it.
    if (reply.status === 304 && source.api.moved && !login.followsRenames) {
      const headers = filterHeaders(anonymous.headers, (name) => !name.startsWith('if-'));
      reply = await source.api.release(path.tag, await asHolderOf(login, { ...anonymous, headers }));
    }
    // Only the ETag is kept: the API's own lifetime of a minute would hide a replaced asset.
    if (reply.status === 200) return factReply(reply, await readAssets(reply, source.api.moved), /^etag$/);
    return reply.status === 304 ? { ...reply, headers: {} } : reply;
  };
  return lookUp({ ...release, credential: login.id }, { resource: `assets-1 ${release.resource}`, ask }, call);
}

function contentPlan(source: AssetSource, download: Download, asset: Asset, login: ApiLogin): CachePlan {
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

/** The policy and a lent login's `repositories` go by the name, so the caller must ask by the new one. */
function renamedPlan({ request }: Download, { owner, repository }: AssetPath, movedTo: string): Plan {
  const at = request.path.indexOf(`/${owner}/${repository}/releases/`);
  const reply = textReply(
    movedTo && at >= 0 ? 302 : 404,
    'cachew: the repository has been renamed; ask for it by its new name',
  );
  if (reply.status === 404) return refusalPlan(reply);
  const location = request.path.slice(0, at) + request.path.slice(at).replace(`${owner}/${repository}`, movedTo);
  return refusalPlan({ ...reply, headers: { ...reply.headers, location } });
}

export function privateAssetPlan(source: AssetSource, path: AssetPath, login: ApiLogin): Plan {
  const download = source.downloadAt(path);
  return {
    kind: 'deferred',
    estimate: () => storedPlan(download),
    async next(call) {
      const found = await listAssets(source, path, login, call).catch(asRefusal);
      if (found.kind === 'refused') return publicOr(found.reply, source, path, call);
      const asset = findAsset(found.fact, path.file);
      if (!asset) return publicOr(textReply(404, 'cachew: the release has no asset of this name'), source, path, call);
      if (!login.followsRenames && asset.movedTo !== undefined) return renamedPlan(download, path, asset.movedTo);
      return { ...contentPlan(source, download, asset, login), foundStale: found.stale };
    },
  };
}
