import { textReply } from '../../base/http.ts';
import { type Plan, replyPlan } from '../../engine/plan.ts';
import type { CacheRequest } from '../../engine/request.ts';
import type { Origin } from '../../origin/origins.ts';
import type { Match } from '../protocol.ts';
import { actionOf } from '../relay.ts';

export function methodNotAllowed(...allowed: string[]): Plan {
  const allow = allowed.join(', ');
  return replyPlan('bad-method', textReply(405, `cachew: this path takes only ${allow}`, { allow }));
}

/** The match of a path that takes only GET and HEAD. */
export function readOnlyMatch(
  request: CacheRequest,
  about: { readonly protocol: string; readonly repository: string | undefined; readonly origin: Origin | undefined },
  plan: () => Plan,
): Match {
  const action = actionOf(request.method);
  return {
    protocol: about.protocol,
    repository: about.repository,
    origin: about.origin,
    action,
    takesOddPaths: true,
    plan: action === 'read' ? plan : () => methodNotAllowed('GET', 'HEAD'),
  };
}
