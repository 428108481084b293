/** Loopback is also where a proxy on this machine connects from, and a browser that shows someone else's page. */
import { filterHeaders, type HeaderMap } from '../base/http.ts';
import { type ClientAddress, isLoopback } from './client-address.ts';
import type { PolicyRequest } from './contract.ts';

/** Not the four `x-forwarded-*` headers that Envoy itself sets. A browser adds `origin` to what a page sends. */
const SENT_FOR_ANOTHER =
  /^(forwarded|via|origin|x-forwarded-(?!(for|proto|port|client-cert)$).*|x-original-.*|.*-(real|client|connecting)-ip)$/;

/** Any other is a proxy's name, or that of a site that has pointed itself at 127.0.0.1. */
const LOCAL_HOST = /^((.+\.)?localhost\.?|cachew\.local|127(\.\d+){3}|0\.0\.0\.0|\[::1?\])(:\d+)?$/i;

function hasForwardingHeader(headers: HeaderMap): boolean {
  // One entry is Envoy's own.
  if (headers['x-forwarded-for']?.includes(',')) return true;
  return Object.keys(headers).some((name) => SENT_FOR_ANOTHER.test(name));
}

/** The request comes from loopback, and nothing in it shows that it was sent for someone else. */
export function isLocalCaller(
  { host, headers: sent, httpVersion, protocol }: PolicyRequest,
  client: ClientAddress,
): boolean {
  // The status page's own purge.
  const ownPage = protocol === 'admin' && sent.origin?.replace(/^https?:\/\//, '') === host;
  const headers = ownPage ? filterHeaders(sent, (name) => name !== 'origin') : sent;
  // HTTP/1.0 is what nginx speaks to a backend unless it is told otherwise.
  return isLoopback(client) && httpVersion !== 'HTTP/1.0' && LOCAL_HOST.test(host) && !hasForwardingHeader(headers);
}
