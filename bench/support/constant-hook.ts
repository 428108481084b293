// A program: the least that a hook in Node can do. It reads no message, and sends bytes that were encoded at its start.
import { createServer } from 'node:http2';
import { framed } from '../../src/extproc/grpc.ts';
import { encodeHookMessage, immediateResponse, proceed } from '../../src/extproc/messages.ts';

const encoded = (message) => framed(encodeHookMessage(message));

const [port, method] = process.argv.slice(2);
const answer = encoded(immediateResponse(200, { 'content-type': 'text/plain' }, Buffer.alloc(2000), 'constant'));
const askForBody = encoded(proceed('requestHeaders', { interest: { requestBody: true } }));
const answers = method === 'POST' ? [askForBody, answer] : [answer];

createServer()
  .on('stream', (stream) => {
    let sent = 0;
    stream.on('error', () => {});
    stream.respond({ ':status': 200, 'content-type': 'application/grpc' }, { endStream: false, sendDate: false });
    stream.on('data', () => stream.write(answers[sent++]));
  })
  .listen(Number(port), '127.0.0.1');
