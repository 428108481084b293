/** A TLS server that writes its answers byte by byte, so that they can be as odd as real servers' are. */
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, STATUS_CODES } from 'node:http';
import { Duplex } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { createServer as createTlsServer } from 'node:tls';

/** `headers` is an object whose values may be lists. Each character of a value is one byte. */
export const answer = (status, headers = {}, body = '') => ({ status, headers, body: Buffer.from(body), wire: {} });

function chunked(body, { sizeSuffix = '', trailer = '' }) {
  const half = Math.ceil(body.length / 2);
  const chunks = [body.subarray(0, half), body.subarray(half)].filter(({ length }) => length > 0);
  const pieces = chunks.flatMap((chunk) => [`${chunk.length.toString(16)}${sizeSuffix}\r\n`, chunk, '\r\n']);
  return Buffer.concat([...pieces, `0\r\n${trailer}\r\n`].map((piece) => Buffer.from(piece)));
}

async function write(socket, method, { status, headers, body, wire }) {
  if (socket.writableEnded) return;
  if (wire.drops) return socket.destroy();
  const { version = '1.1', reason = ` ${STATUS_CODES[status]}`, lineEnd = '\r\n', framing = 'length' } = wire;
  const empty = status === 204 || status === 304;
  const length = `Content-Length: ${body.length}`;
  const framed = { length: [length], chunks: ['Transfer-Encoding: chunked'], close: [] }[framing];
  const lines = [
    ...Object.entries(headers).flatMap(([name, values]) => [values ?? []].flat().map((value) => `${name}: ${value}`)),
    ...(empty ? [] : (wire.framingLines?.(length) ?? framed)),
    ...(wire.lines ?? []),
  ];
  const head = [`HTTP/${version} ${status}${reason}`, ...lines, '', ''].join(lineEnd);
  const sendsBody = !empty && (method !== 'HEAD' || wire.bodyAfterHead);
  const rest = !sendsBody ? '' : framing === 'chunks' ? chunked(body, wire) : body;
  const pieces = [wire.interim ?? '', head.slice(0, 20), head.slice(20), rest, wire.after ?? ''];
  const bytes = pieces.map((piece) => Buffer.from(piece, 'latin1'));
  for (const piece of wire.pauseMs ? bytes : [Buffer.concat(bytes)]) {
    socket.write(piece);
    if (wire.pauseMs && piece.length > 0) await sleep(wire.pauseMs);
  }
  if (framing === 'close' || version === '1.0' || wire.closes) socket.end();
}

/** `handler` takes `{ method, url, headers, body }`, and gives an `answer`. */
export async function startRawServer({ certFile, keyFile }, handler) {
  const sockets = new Set();
  // Node parses the requests, and what it would write is thrown away.
  const parser = createServer({ keepAliveTimeout: 0, maxHeaderSize: 1 << 17 }, async (incoming, response) => {
    const { method, url, headers } = incoming;
    const { real } = incoming.socket;
    try {
      await write(real, method, await handler({ method, url, headers, body: await buffer(incoming) }));
    } catch (error) {
      await write(real, method, answer(500, {}, error.stack));
    }
    response.end();
  });
  const server = createTlsServer({ cert: readFileSync(certFile), key: readFileSync(keyFile) }, (real) => {
    const muted = Object.assign(new Duplex({ read() {}, write: (_chunk, _encoding, done) => done() }), { real });
    sockets.add(real.setNoDelay());
    real.on('data', (chunk) => muted.push(chunk)).on('error', () => {});
    real.on('close', () => sockets.delete(real) && muted.destroy());
    parser.emit('connection', muted);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `https://127.0.0.1:${server.address().port}`,
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
