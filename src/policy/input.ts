import { formatAddress, normalizeHost } from '../base/address.ts';
import type { ClientAddress } from './client-address.ts';
import type { PolicyRequest } from './contract.ts';
import { isLocalCaller } from './local-caller.ts';

/** A header holds one character for each byte, and a policy compares it with UTF-8 text. */
function asText(value: string): string {
  return /[\x80-\xff]/.test(value) ? Buffer.from(value, 'latin1').toString('utf8') : value;
}

/** Every value is kept, so that a repeated name cannot show the policy one value and the origin another. */
export function groupQuery(query: string): Record<string, string[]> {
  const groups: Record<string, string[]> = Object.create(null);
  // The constructor drops one leading "?", which would belong to the first name.
  for (const [name, value] of new URLSearchParams(`?${query}`)) {
    groups[name] ??= [];
    groups[name].push(value);
  }
  return groups;
}

/** Rego's `input`. A field that is `undefined` here is absent there. */
export function policyInput(question: PolicyRequest, client: ClientAddress): object {
  const headers: Record<string, string> = Object.create(null);
  for (const [name, value] of Object.entries(question.headers)) headers[name] = asText(value);
  return {
    method: question.method,
    host: normalizeHost(question.host) ?? question.host.toLowerCase(),
    path: question.segments,
    query: groupQuery(asText(question.query)),
    headers,
    remote_addr: formatAddress(client),
    remote_ip: client.host,
    spiffe_id: question.peerIdentity?.startsWith('spiffe://') ? question.peerIdentity : undefined,
    local: isLocalCaller(question, client),
    in_place: question.inPlace,
    admin: question.admin,
    protocol: question.protocol,
    origin: question.origin,
    repository: question.repository,
    action: question.action,
  };
}
