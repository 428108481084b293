import { CacheError } from '../base/errors.ts';
import { type Reply, textReply } from '../base/http.ts';
import { parseJson } from '../base/json.ts';
import type { DeferredPlan, Plan } from '../engine/plan.ts';
import type { CacheRequest } from '../engine/request.ts';
import type { Match } from '../protocols/protocol.ts';
import { actionOf } from '../protocols/relay.ts';

class WrongMethod extends CacheError {
  readonly allow: string;

  constructor({ path }: CacheRequest, method: string) {
    super('wrong-method', `${path} takes only ${method}`, { status: 405 });
    this.allow = method === 'GET' ? 'GET, HEAD' : method;
  }
}

export function explainPlainly(error: CacheError): Reply {
  return textReply(
    error.status,
    `cachew: ${error.message}`,
    error instanceof WrongMethod ? { allow: error.allow } : {},
  );
}

/** A route that belongs to no origin and no repository. */
export function ownRoute(protocol: string, { method }: CacheRequest, plan: () => Plan): Match {
  return {
    protocol,
    origin: undefined,
    repository: undefined,
    action: actionOf(method),
    explain: explainPlainly,
    plan,
  };
}

export function requireMethod(request: CacheRequest, method: 'GET' | 'POST'): void {
  if (request.method !== method && !(method === 'GET' && request.method === 'HEAD'))
    throw new WrongMethod(request, method);
}

/** Work that waits or changes something. It runs once, at the stream port. */
export function consulting(next: DeferredPlan['next']): DeferredPlan {
  return { kind: 'deferred', next };
}

export function requireJson(text: string | Buffer): unknown {
  const value = parseJson(text);
  if (value === undefined) throw new CacheError('bad-body', 'the body is not JSON', { status: 400 });
  return value;
}
