import { jsonReply } from '../../base/http.ts';
import { replyPlan } from '../../engine/plan.ts';
import { PROXY_HOSTS_PATH } from '../../origin/proxy-route.ts';
import { servedHosts } from '../../origin/served-hosts.ts';
import type { Protocol, ProtocolContext } from '../protocol.ts';

/** `GET /api/v1/proxy-hosts`: the URL of each host that the proxy serves, for `cachew doctor`. */
export function proxyHostList({ config, origins }: ProtocolContext): Protocol {
  const urls = servedHosts(config, origins).map(({ name, secure }) => `${secure ? 'https' : 'http'}://${name}`);
  return {
    match({ method, path, inPlace }) {
      if (!config.proxy || inPlace || method !== 'GET' || path !== PROXY_HOSTS_PATH) return undefined;
      const plan = replyPlan('origins', jsonReply(200, urls));
      return { protocol: 'api', origin: undefined, repository: undefined, action: 'read', plan: () => plan };
    },
  };
}
