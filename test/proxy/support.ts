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

/** Echoes each WebSocket's bytes to a caller with that `Authorization`. It speaks no frames: the proxy reads none. */
export async function startEchoOrigin(authorization) {
  const requests = [];
  const server = http
    .createServer((_, response) => response.end('no upgrade'))
    .on('upgrade', (incoming, socket) => {
      requests.push(incoming);
      socket.on('error', () => {});
      if (incoming.headers.authorization !== authorization)
        return socket.end('HTTP/1.1 401 Unauthorized\r\ncontent-length: 7\r\n\r\nlog in\n');
      socket.write(
        'HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\nsec-websocket-accept: a\r\n\r\n',
      );
      socket.pipe(socket);
    });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { url: `http://127.0.0.1:${server.address().port}`, requests, close: () => server.close() };
}

/** Gives the origin's echo of `message`, or the status and text of its refusal. */
export function echoOver(socket, host, path, headers, message) {
  const upgrade = { host, connection: 'upgrade', upgrade: 'websocket', 'sec-websocket-key': 'k', ...headers };
  return new Promise((resolve, reject) =>
    http
      .request({ path, headers: upgrade, createConnection: () => socket })
      .on('error', reject)
      .on('response', async (response) => resolve(`${response.statusCode} ${Buffer.concat(await response.toArray())}`))
      .on('upgrade', async (response, switched) => {
        switched.write(message);
        let echoed = '';
        for await (const chunk of switched) {
          echoed += chunk;
          if (echoed.length >= message.length) break;
        }
        resolve(`${response.statusCode} ${response.headers['sec-websocket-accept']} ${echoed}`);
      })
      .end(),
  );
}
