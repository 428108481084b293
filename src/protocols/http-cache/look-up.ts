/** A small fact about a download, such as which file a name stands for. It is cached by the rules of the file itself. */
import { closeBody, collectBody, filterHeaders, type HeaderMap, type Reply } from '../../base/http.ts';
import { KIB, MIB } from '../../base/units.ts';
import type { Call, Plan } from '../../engine/plan.ts';
import type { Download, DownloadReply, DownloadRequest } from './download.ts';
import { storedPlan } from './stored.ts';

export type LookUp<Fact> =
  | { readonly kind: 'found'; readonly fact: Fact; readonly headers: HeaderMap; readonly stale: boolean }
  /** The origin's answer, whole. */
  | { readonly kind: 'refused'; readonly reply: Reply };

const MAX_FACT_BYTES = 4 * MIB;
const MAX_REFUSAL_BYTES = 64 * KIB;

/** Takes the place of the answer that a fact was read from, and keeps those of its headers that `kept` matches. */
export function factReply(answer: DownloadReply, fact: unknown, kept?: RegExp): DownloadReply {
  closeBody(answer.body);
  const headers = filterHeaders(answer.headers, (name) => kept?.test(name) ?? false);
  const { redirects, sentCookie } = answer;
  return { status: 200, headers, body: Buffer.from(JSON.stringify(fact)), redirects, sentCookie, framed: true };
}

/**
 * `ask` gives a `factReply`, or any answer but a 200. `resource` names the question and the version of the fact's
 * format, since facts are stored.
 */
export async function lookUp<Fact>(
  download: Download,
  question: { readonly resource: string; readonly ask: (ask: DownloadRequest) => Promise<DownloadReply> },
  call: Call,
): Promise<LookUp<Fact>> {
  const plan = storedPlan({
    ...download,
    resource: question.resource,
    headers: filterHeaders(download.headers, (name) => name !== 'range' && !name.startsWith('if-')),
    fetch: (ask) => question.ask({ ...ask, fill: false }),
    passesHead: false,
    present: undefined,
  });
  const { reply, outcome } = await download.context.cache.load(
    plan.kind === 'cache' ? { ...plan, holds: 'record' } : plan,
    call,
  );
  if (reply.status === 200) {
    const fact = JSON.parse((await collectBody(reply.body, MAX_FACT_BYTES)).toString());
    return { kind: 'found', fact, headers: reply.headers, stale: outcome.result === 'stale' };
  }
  const body = await collectBody(reply.body, MAX_REFUSAL_BYTES).catch(() => Buffer.alloc(0));
  const headers = filterHeaders(reply.headers, (name) => name !== 'content-length');
  return { kind: 'refused', reply: { status: reply.status, headers, body } };
}

/** Hands the origin's answer to the caller whose look-up drew it. */
export function refusalPlan(reply: Reply): Plan {
  return { kind: 'reply', reply, outcome: { result: 'miss', reason: 'origin-status' } };
}
