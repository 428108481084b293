import { closeBody } from '../../../base/http.ts';
import { MAX_GIT_REDIRECTS, movedTo, serviceCall } from '../../../git/smart-http.ts';
import type { GitContext } from '../context.ts';
import { repositoryAt } from '../location.ts';
import { operatorTransport, type RepositoryAddress, urlOf } from '../transport.ts';

/** Where a repository's redirects lead, for work with no caller. Each name is asked with the operator's login for that name. */
export async function findMoved(
  { client, credentials, origins, mirrors }: GitContext,
  first: RepositoryAddress,
): Promise<RepositoryAddress | undefined> {
  const { endpoint, method, headers } = serviceCall({ version: 2 });
  let target: RepositoryAddress | undefined = first;
  for (let redirects = 0; redirects <= MAX_GIT_REDIRECTS && target && mirrors.allows(target); redirects++) {
    const transport = operatorTransport(client, target, credentials.forWork(target.origin, target.name));
    const reply = await transport.send(endpoint, { method, headers: transport.headersWith(headers) });
    closeBody(reply.body);
    const url = movedTo(reply, urlOf(target));
    if (!url) return target === first ? undefined : target;
    const next = repositoryAt(origins, new URL(url));
    // A stranger's word must not put the operator's login to work.
    if (next?.origin.config && !target.origin.config) break;
    target = next;
  }
  return undefined;
}
