// The hook's gRPC server, against grpc-js as a client, and against plain HTTP/2 for what that would never send.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, constants, createServer } from 'node:http2';
import { buffer } from 'node:stream/consumers';
import { it } from 'node:test';
import { promisify } from 'node:util';
import * as grpc from '@grpc/grpc-js';
import { deferred } from '../../src/base/async.ts';
import { MIB } from '../../src/base/units.ts';
import { framed, serveGrpc } from '../../src/extproc/grpc.ts';

const echo = (message) => ({ message, next: 'listen' });
const same = (bytes) => bytes;

/** Serves one method. `closed` gives what its first call was closed with. */
async function serve(t, receive = echo) {
  const closed = deferred();
  const closings = [];
  const close = (error) => closed.resolve(closings.push(error) && error);
  const methods = new Map([['/test/Echo', () => ({ receive, close })]]);
  const accepted = deferred();
  const server = createServer().on('stream', (stream, headers) => {
    serveGrpc(methods, stream, headers);
    accepted.resolve(stream);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const address = `127.0.0.1:${server.address().port}`;
  const client = new grpc.Client(address, grpc.credentials.createInsecure(), { 'grpc.enable_http_proxy': 0 });
  const session = connect(`http://${address}`);
  t.after(() => {
    client.close();
    session.destroy();
    server.close();
  });
  return {
    closed: closed.promise,
    closings,
    accepted: accepted.promise,
    stream: (path = '/test/Echo') => client.makeBidiStreamRequest(path, same, same),
    raw: (type = 'application/grpc') =>
      session.request({ ':method': 'POST', ':path': '/test/Echo', 'content-type': type }).on('error', () => {}),
  };
}

it('answers messages of any size in their order, though an earlier one takes longer', async (t) => {
  const { stream, closings } = await serve(t, async (message) => {
    if (message.length > 0) await new Promise(setImmediate);
    return echo(message);
  });
  const sent = [1, 0, 3 * MIB, 0, 70_000, 5].map((size) => randomBytes(size));
  const call = stream();
  const status = once(call, 'status');
  for (const message of sent) call.write(message);
  assert.deepEqual(await call.end().toArray(), sent);
  assert.equal((await status)[0].code, grpc.status.OK);
  assert.deepEqual(closings, [undefined]);
});

it('takes messages one byte at a time, and several at once', async (t) => {
  const call = (await serve(t)).raw();
  const bytes = Buffer.concat(['one', '', 'three'].map((text) => framed(Buffer.from(text))));
  for (const byte of bytes) await promisify(call.write).call(call, Buffer.of(byte));
  assert.deepEqual(await buffer(call.end(bytes)), Buffer.concat([bytes, bytes]));
});

it("gives a handler's failure as a status, before an answer and after one", async (t) => {
  const { stream, closings } = await serve(t, (message) => (message.length > 0 ? echo(message) : assert.fail('5%é\n')));
  for (const messages of [[''], ['fine', '', 'unread']]) {
    const call = stream();
    for (const message of messages) call.write(Buffer.from(message));
    await assert.rejects(call.toArray(), { code: grpc.status.INTERNAL, details: '5%??' });
  }
  assert.equal(closings.filter(Boolean).length, 2);
});

it('refuses an unknown method, and what is not gRPC', async (t) => {
  const { stream, raw } = await serve(t);
  await assert.rejects(stream('/test/Other').toArray(), { code: grpc.status.UNIMPLEMENTED });
  assert.equal((await once(raw('text/plain').end('hello'), 'response'))[0][':status'], 415);
});

for (const [what, prefix, status] of [
  ['compressed', [1, 0, 0, 0, 0], grpc.status.UNIMPLEMENTED],
  ['over 32 MiB', [0, 2, 0, 0, 1], grpc.status.RESOURCE_EXHAUSTED],
  ['cut short', [0, 2, 0, 0, 0], grpc.status.INTERNAL],
]) {
  it(`refuses a message that is ${what}`, async (t) => {
    const [headers] = await once((await serve(t)).raw().end(Buffer.from(prefix)), 'response');
    assert.equal(headers['grpc-status'], String(status));
  });
}

it('closes the handler of a call that is reset, once, and only after the message that it is reading', async (t) => {
  const [reached, held] = [deferred(), deferred()];
  const { raw, accepted, closed, closings } = await serve(t, (message) => {
    reached.resolve();
    return held.promise.then(() => echo(message));
  });
  const call = raw();
  call.write(framed(Buffer.from('first')));
  await reached.promise;
  const stream = await accepted;
  call.close(constants.NGHTTP2_INTERNAL_ERROR);
  await new Promise((resolve) => stream.once('close', resolve));
  assert.deepEqual(closings, []);
  held.resolve();
  await closed;
  assert.deepEqual(closings, [undefined]);
});
