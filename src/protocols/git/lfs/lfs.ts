/** Git LFS batch calls and downloads. Uploads and locks are left to the git protocol, which passes them on. */

import type { Protocol } from '../../protocol.ts';
import type { GitContext } from '../context.ts';
import { locateRepository } from '../location.ts';
import { Remote } from '../remote.ts';
import { batchPlan } from './batch.ts';
import { DOWNLOAD_ENDPOINT, KnownActions, objectPlan, ticketScopes } from './download.ts';
import { checkTicket } from './download-ticket.ts';
import { BATCH_ENDPOINT, lfsError } from './messages.ts';

const BATCH = new RegExp(`/${BATCH_ENDPOINT}$`);
const DOWNLOAD = new RegExp(`/${DOWNLOAD_ENDPOINT}/[0-9a-f]{64}$`);
const ENDPOINTS: Readonly<Record<string, RegExp>> = { POST: BATCH, GET: DOWNLOAD, HEAD: DOWNLOAD };

export function lfsProtocol(context: GitContext): Protocol {
  const links = context.keep('lfs links', context, () => new KnownActions());
  return {
    match(request) {
      const endpoint = request.path.includes('/info/lfs/') ? ENDPOINTS[request.method] : undefined;
      const location = endpoint && locateRepository(request, context.origins, endpoint);
      if (!location || location.origin.config?.mode === 'observe') return undefined;
      return {
        protocol: 'lfs',
        origin: location.origin,
        repository: location.name,
        // The origin guards a batch call that asks to upload.
        action: 'read',
        explain: (error) => lfsError(error.status, error.message),
        plan() {
          const remote = new Remote(context, request, location, 'lfs');
          if (endpoint === BATCH) return batchPlan(remote, links);
          const text = new URLSearchParams(request.query).get('ticket') ?? '';
          const ticket = checkTicket(context.secrets, ticketScopes(remote), request.segments.at(-1) ?? '', text);
          return objectPlan(remote, ticket, links.find(ticket.linkId));
        },
      };
    },
  };
}
