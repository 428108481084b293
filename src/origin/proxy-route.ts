/** How Envoy tells the hook that a request came by way of the proxy: by the name of its route, which no client can set. */

/**
 *   connect   a CONNECT that Envoy terminates, since its host is served
 *   tunnel    any other CONNECT
 *   absolute  `GET http://host/path`
 *   host      a request inside a terminated CONNECT, or on a connection whose SNI named a served host
 */
export type ProxyWay = 'connect' | 'tunnel' | 'absolute' | 'host';

export interface ProxyTarget {
  readonly way: ProxyWay;
  /** The served host's name. Empty where the route is for any host, and the request's authority says which. */
  readonly host: string;
}

export interface ProxyRoute extends ProxyTarget {
  /** The route leads to that host's origin. */
  readonly direct: boolean;
}

const ROUTE_NAME = /^cachew-proxy\/(connect|tunnel|absolute|host)\/(direct|relayed)\/(.*)$/;

export function proxyRouteName(way: ProxyWay, host = '', direct = false): string {
  return `cachew-proxy/${way}/${direct ? 'direct' : 'relayed'}/${host}`;
}

export function parseProxyRoute(name: string | undefined): ProxyRoute | undefined {
  const [, way, kind, host = ''] = ROUTE_NAME.exec(name ?? '') ?? [];
  return way ? { way: way as ProxyWay, host, direct: kind === 'direct' } : undefined;
}

/** Where Envoy's filter state keeps these headers of a CONNECT, for the requests inside it. */
export const CONNECT_HEADER_STATES: Readonly<Record<string, string>> = {
  'proxy-authorization': 'cachew.proxy_authorization',
  'x-forwarded-for': 'cachew.forwarded_for',
};

export function stateAttribute(key: string): string {
  return `filter_state['${key}']`;
}

/** Envoy itself serves the CA's certificate here, so that it can be had while the service is down. */
export const PROXY_CA_PATH = '/api/v1/proxy-ca.pem';

export const PROXY_HOSTS_PATH = '/api/v1/proxy-hosts';

/** Starts the name of a CA that the cache has made for its proxy. */
export const PROXY_CA_TITLE = 'cachew proxy authority';
