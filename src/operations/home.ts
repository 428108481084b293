import { textReply } from '../base/http.ts';
import { replyPlan } from '../engine/plan.ts';
import type { Protocol, ProtocolContext } from '../protocols/protocol.ts';
import { examplesFor } from './examples.ts';
import { ownRoute, requireMethod } from './own-route.ts';
import { homePage } from './page/page.ts';

/** `GET /`, for whoever was given the cache's address. It shows no more than `/api/v1/origins`, and has the same guard. */
export function homeProtocol(context: ProtocolContext): Protocol {
  return {
    match(request) {
      if (request.path !== '/' || request.inPlace) return undefined;
      return ownRoute('api', request, () => {
        requireMethod(request, 'GET');
        const origins = context.origins.advertised.map(({ name }) => name);
        const examples = examplesFor(context, request.baseUrl);
        if (request.headers.accept?.includes('text/html')) return replyPlan('home', homePage(origins, examples));
        const paragraphs = [
          `cachew, a cache for ${origins.join(', ') || 'CI'}. Its status is at ${request.baseUrl}/admin`,
          ...examples.map(({ title, lines }) => [`${title}:`, ...lines].join('\n  ')),
        ];
        return replyPlan('home', textReply(200, paragraphs.join('\n\n'), { 'cache-control': 'no-store' }));
      });
    },
  };
}
