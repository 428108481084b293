/** `POST /webhooks/{alias}`. The URL chooses the origin, so one origin's secret can never touch another's entries. */

import { withDeadline } from '../../base/async.ts';
import { CacheError, messageOf } from '../../base/errors.ts';
import { jsonReply } from '../../base/http.ts';
import { foldRepositoryPath } from '../../base/pattern.ts';
import { MIB, SECOND_MS } from '../../base/units.ts';
import { type Plan, replyPlan } from '../../engine/plan.ts';
import type { CacheRequest } from '../../engine/request.ts';
import { bytesOf } from '../../engine/request.ts';
import type { Origin } from '../../origin/origins.ts';
import type { Protocol } from '../../protocols/protocol.ts';
import type { OperationsContext } from '../context.ts';
import { mirrorWarmer } from '../mirrors.ts';
import { consulting, ownRoute, requireJson, requireMethod } from '../own-route.ts';
import { purgeAll } from '../purge.ts';
import { type Change, githubChange, gitlabChange } from './payloads.ts';
import { senderOf } from './signature.ts';

/** GitHub sends no payload larger than this. */
export const MAX_WEBHOOK_BYTES = 25 * MIB;
/** GitHub and GitLab give up after 10 s, and Gitea after 5. GitLab turns off a hook that keeps failing. */
const ANSWER_WITHIN_MS = 2 * SECOND_MS;

/** GitHub's default content type is a form with the JSON in one field. */
function payloadOf(text: string): unknown {
  return requireJson(text.startsWith('payload=') ? (new URLSearchParams(text).get('payload') ?? '') : text);
}

export function webhookProtocol(context: OperationsContext): Protocol {
  const warmMirror = mirrorWarmer(context);

  async function apply(origin: Origin, change: Change): Promise<Plan> {
    const nameOf = (path: string): string => foldRepositoryPath(`${origin.name}/${path}`);
    if (change.kind === 'none') return replyPlan('ignored', jsonReply(200, { action: 'ignored' }));
    if (change.kind === 'names') {
      const report = await purgeAll(context, [...new Set(change.paths.map(nameOf))]);
      return replyPlan('purge', jsonReply(200, { action: 'purge', names: report.names, entries: report.entries }));
    }
    const name = nameOf(change.path);
    await context.cache.endFreshness(name);
    if (change.pushed) await warmMirror(name);
    return replyPlan('refs-ended', jsonReply(200, { action: 'refs-ended', names: [name] }));
  }

  /** A replica that has just died holds up a change for longer than a forge waits, so the change may outlast its answer. */
  function applyInTime(origin: Origin, change: Change): Promise<Plan> {
    const applying = apply(origin, change);
    return withDeadline(applying, ANSWER_WITHIN_MS, () => {
      applying.catch((error) =>
        context.log.error(
          { origin: origin.name, change, error: messageOf(error) },
          'a webhook failed after its answer',
        ),
      );
      const action = change.kind === 'names' ? 'purge' : 'refs-ended';
      return replyPlan(action, jsonReply(202, { action }));
    });
  }

  function plan(request: CacheRequest): Plan {
    const { segments, headers } = request;
    const [, alias = '', ...rest] = segments;
    const origin = context.origins.byAlias(alias) ?? context.origins.byHost(alias);
    const secret = origin?.config?.webhookSecret;
    if (!origin || !secret || rest.some(Boolean)) {
      const message = 'webhooks go to /webhooks/{alias or host} of an origin that has a webhook-secret';
      throw new CacheError('unknown-path', message, { status: 404 });
    }
    requireMethod(request, 'POST');
    const sender = senderOf(headers, secret);
    return {
      kind: 'read-body',
      limitBytes: MAX_WEBHOOK_BYTES,
      async next(body) {
        await sender.verify(body);
        const payload = payloadOf((await bytesOf(body)).toString());
        const change =
          sender.forge === 'github' ? githubChange(headers['x-github-event'] ?? '', payload) : gitlabChange(payload);
        return consulting(() => applyInTime(origin, change));
      },
    };
  }

  return {
    match: (request) =>
      request.segments[0] === 'webhooks' && !request.inPlace
        ? ownRoute('webhook', request, () => plan(request))
        : undefined,
  };
}
