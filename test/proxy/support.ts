import { once } from 'node:events';
import http from 'node:http';
import tls from 'node:tls';
import { request } from '../support/http.ts';

/** Sends a CONNECT to the stack's plain listener. `localAddress: '127.0.0.2'` makes a remote client. */
export async function connectThrough(stack, authority, { headers = {}, ...options } = {}) {
  const asked = { host: '127.0.0.1', port: stack.port, method: 'CONNECT', path: authority, agent: false };
  const outgoing = http.request({ ...asked, headers: { host: authority, ...headers }, ...options }).end();
  const [response, socket, head] = await once(outgoing, 'connect');
  socket.on('error', () => {});
  if (response.statusCode === 200) socket.unshift(head);
  else socket.destroy();
  return {
    status: response.statusCode,
    headers: response.headers,
    cacheStatus: response.headers['cache-status'],
    socket,
  };
}

/** A TLS connection to `host` inside a tunnel, which trusts the proxy's CA alone. */
export async function secureTunnel(stack, host, { connect = {}, ...options } = {}) {
  const { status, socket } = await connectThrough(stack, host.includes(':') ? host : `${host}:443`, connect);
  if (status !== 200) throw new Error(`the proxy answered ${status}`);
  const name = host.replace(/:\d+$/, '');
  const secure = tls.connect({
    socket,
    host: name,
    servername: /^[\d.]+$/.test(name) ? '' : name,
    ca: stack.proxyCa,
    ...options,
  });
  await once(secure, 'secureConnect');
  return secure;
}

/** One request for an `https://` URL, through a tunnel of its own. `connect` are the options of the CONNECT. */
export async function viaProxy(stack, url, { connect = {}, headers = {}, ...options } = {}) {
  const [, host, path] = /^https:\/\/([^/]+)(.*)$/.exec(url);
  const socket = await secureTunnel(stack, host, { connect });
  const over = { agent: undefined, createConnection: () => socket };
  return request('http://127.0.0.1', path, { ...over, headers: { host, ...headers }, ...options });
}

/** A request in absolute form. */
export function absolute(stack, url, { headers = {}, ...options } = {}) {
  return stack.request(url, { headers: { host: new URL(url).host, ...headers }, ...options });
}
