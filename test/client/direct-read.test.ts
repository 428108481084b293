import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { after, before, describe, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { takeBody } from '../../src/cli/git/transport/direct-read.ts';
import { GitHttp } from '../../src/cli/git/transport/http.ts';
import { startServer } from '../support/http.ts';
import { createMachine } from './machine.ts';

const BODY = randomBytes(12_000_001);
const digest = (bytes) => createHash('sha256').update(bytes).digest('hex');

const ANSWERS = {
  whole: (response) => response.end(BODY),
  short: (response) => response.end(BODY.subarray(0, 10)),
  chunked: (response) => response.write(BODY, () => response.end()),
  cut(response) {
    response.writeHead(200, { 'content-length': BODY.length });
    response.write(BODY.subarray(0, 5_000_000), () => response.socket.end());
  },
  overlong(response) {
    response.writeHead(200, { 'content-length': BODY.length });
    response.write(BODY, () => response.socket.write('more'));
  },
};

for (const tls of [false, true]) {
  describe(`a long body, read straight from its ${tls ? 'TLS' : 'plain'} socket`, () => {
    let server;
    let http;

    before(async () => {
      server = await startServer((incoming, response) => ANSWERS[incoming.url.slice(1)](response), { tls });
      const machine = createMachine();
      writeFileSync(machine.files.global, tls ? `[http]\nsslCAInfo = ${server.caFile}\n` : '');
      http = await GitHttp.to(server.url, { cwd: machine.root, env: { ...machine.env, GIT_SSL_CAINFO: undefined } });
    });

    after(() => server.close());

    async function read(name, { waitMs = 0, stopAtBytes = Infinity } = {}) {
      const response = await http.request(`/${name}`, { longBody: true });
      await sleep(waitMs);
      const chunks = [];
      let [takenBytes, parsedBytes] = [0, 0];
      const taking = takeBody(response, (chunk) => {
        chunks.push(Buffer.from(chunk));
        takenBytes += chunk.length;
        return takenBytes < stopAtBytes ? 'more' : 'enough';
      });
      response.on('data', (chunk) => (parsedBytes += chunk.length));
      await taking;
      return { bytes: Buffer.concat(chunks), parsedBytes };
    }

    it('comes whole and in order, mostly past the parser, however late it is taken', async () => {
      const results = await Promise.all([0, 0, 5, 100].map((waitMs) => read('whole', { waitMs })));
      for (const { bytes, parsedBytes } of results) {
        assert.equal(digest(bytes), digest(BODY));
        assert.ok(parsedBytes < BODY.length / 2, `${parsedBytes} bytes were parsed`);
      }
    });

    it('is left to the parser if it is short or chunked', async () => {
      assert.deepEqual((await read('short', { waitMs: 50 })).bytes, BODY.subarray(0, 10));
      const { bytes, parsedBytes } = await read('chunked');
      assert.deepEqual([digest(bytes), parsedBytes], [digest(BODY), BODY.length]);
    });

    it('ends where it is cut', async () => {
      assert.equal(digest((await read('cut')).bytes), digest(BODY.subarray(0, 5_000_000)));
    });

    it('ends at its length, whatever follows on a connection that stays open', async () => {
      assert.equal(digest((await read('overlong')).bytes), digest(BODY));
    });

    it('gives nothing more once the taker has had enough', async () => {
      const { bytes } = await read('whole', { stopAtBytes: 3_000_000 });
      assert.ok(bytes.length < 3_000_000 + 2 ** 20);
      assert.equal(digest(bytes), digest(BODY.subarray(0, bytes.length)));
    });

    if (tls) {
      it('refuses a certificate that git would refuse', async () => {
        const machine = createMachine();
        const stranger = await GitHttp.to(server.url, { cwd: machine.root, env: machine.env });
        await assert.rejects(stranger.request('/whole', { longBody: true }), /name its CA/);
      });
    }
  });
}
