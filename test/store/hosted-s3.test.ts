// What Amazon S3 documents and SeaweedFS never does, played by a loopback server.
import assert from 'node:assert/strict';
import { it } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { deferred } from '../../src/base/async.ts';
import { S3Bucket, s3ClientConfig } from '../../src/store/s3/bucket.ts';
import { S3Tier } from '../../src/store/s3/tier.ts';
import { startServer } from '../support/http.ts';
import { configOf } from './replica.ts';

const s3Config = (endpoint) =>
  configOf(`cache s3 {\nbucket = "ci"\nendpoint = "${endpoint}"\naccess-key-id = "a"\nsecret-access-key = "b"\n}`).s3;

const FAILURE = '<Error><Code>InvalidPart</Code><Message>no such part</Message></Error>';

/** Begins an upload, and gives the answer to its completion, which has its head and is still open. */
async function completing(test, signal = undefined) {
  const reached = deferred();
  const server = await startServer(async (request, response) => {
    await request.toArray();
    if (request.method !== 'POST') return response.writeHead(200, { etag: '"1"' }).end();
    if (request.url.includes('uploads')) return response.end('<Result><UploadId>1</UploadId></Result>');
    if (server.requests.length > 3) return response.end(FAILURE);
    response.write('<?xml version="1.0" encoding="UTF-8"?>\n  ');
    return reached.resolve(response);
  });
  const bucket = new S3Bucket(s3Config(server.url), undefined);
  test.after(() => {
    bucket.close();
    server.close();
  });
  async function* parts() {
    yield Buffer.from('a part');
  }
  const upload = bucket.putParts('body', parts(), signal);
  return { upload, answer: await reached.promise, methods: () => server.requests.map(({ method }) => method) };
}

it('waits minutes for a multipart upload to complete', async (test) => {
  test.mock.timers.enable({ apis: ['setTimeout'] });
  const { upload, answer, methods } = await completing(test);
  test.mock.timers.tick(10 * 60_000);
  for (let turn = 0; turn < 10; turn++) await nextTurn();
  answer.end('<CompleteMultipartUploadResult><ETag>"1-1"</ETag></CompleteMultipartUploadResult>');
  await upload;
  assert.deepEqual(methods(), ['POST', 'PUT', 'POST']);
});

it('does not make a purge wait for that', async (test) => {
  const stopper = new AbortController();
  const { upload, methods } = await completing(test, stopper.signal);
  stopper.abort();
  await assert.rejects(upload);
  assert.equal(methods().at(-1), 'DELETE');
});

it('takes an error after the 200 of a completion for an error', async (test) => {
  const { upload, answer } = await completing(test);
  answer.end(FAILURE);
  await assert.rejects(upload, /no such part/);
});

it('erases objects though its role may not list uploads, and says so', async (test) => {
  const server = await startServer((request, response) => {
    const query = new URL(request.url, server.url).searchParams;
    if (query.has('uploads')) return response.writeHead(403).end('<Error><Code>AccessDenied</Code></Error>');
    if (query.has('prefix'))
      return response.end(`<List><Contents><Key>${query.get('prefix')}a</Key></Contents></List>`);
    return response.end();
  });
  const tier = await S3Tier.create(s3Config(server.url), () => {});
  test.after(() => tier.close().then(server.close));
  await assert.rejects(tier.erase('a.test/app'), /403 AccessDenied/);
  assert.equal(server.requests.at(-1).method, 'DELETE');
});

it("signs for the region that Amazon's endpoint names", () => {
  for (const [host, region] of Object.entries({
    's3.eu-west-1.amazonaws.com': 'eu-west-1',
    's3-fips.us-gov-west-1.amazonaws.com': 'us-gov-west-1',
    'bucket.vpce-1a2b-3c.s3.ap-south-1.vpce.amazonaws.com': 'ap-south-1',
    's3.cn-north-1.amazonaws.com.cn': 'cn-north-1',
  })) {
    assert.equal(s3ClientConfig(s3Config(host), undefined).region, region);
  }
});
