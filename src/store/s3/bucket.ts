/** The only module that loads the AWS SDK. Every call has a deadline, and names are relative to the tier's prefix. */
import { Agent as HttpAgent } from 'node:http';
import { Agent as HttpsAgent } from 'node:https';
import type { Readable } from 'node:stream';
import { S3, type S3ClientConfig } from '@aws-sdk/client-s3';
import { unlessAborted } from '../../base/async.ts';
import { CacheError, codeOf, hasCode, messageOf } from '../../base/errors.ts';
import { type ByteRange, bodyStream, collectBody } from '../../base/http.ts';
import { MINUTE_MS, SECOND_MS } from '../../base/units.ts';
import type { S3Config } from '../../config/blocks/caches.ts';
import { answerWithin, unreachable } from '../common/breaker.ts';

/** As in Block's cachew. */
const DEFAULT_REGION = 'us-west-2';
/** Amazon refuses a request that is signed for another region than its endpoint's. */
const REGION_IN_HOST = /[.-]([a-z]{2}(?:-[a-z]+)+-\d+)(?:\.vpce)?\.amazonaws\.com(?:\.cn)?$/;
const CALL_TIMEOUT_MS = 10 * SECOND_MS;
const WRITE_TIMEOUT_MS = MINUTE_MS;
/** Joining the parts of a large object can take minutes, in which some servers send nothing. */
const COMPLETION_TIMEOUT_MS = 30 * MINUTE_MS;
const STALL_TIMEOUT_MS = 5 * SECOND_MS;
const MAX_SOCKETS = 512;

export interface Listed {
  readonly name: string;
  readonly sizeBytes: number;
  readonly modifiedAtMs: number;
}

export interface Upload {
  readonly name: string;
  readonly id: string;
}

type CallOptions = { abortSignal: AbortSignal };

function statusOf(thrown: unknown): number | undefined {
  return (thrown as { $metadata?: { httpStatusCode?: number } } | undefined)?.$metadata?.httpStatusCode;
}

/** Only the name and the message are kept: a refusal's other fields can hold the signed request. */
function s3Failure(thrown: unknown): CacheError {
  if (thrown instanceof CacheError) return thrown;
  const status = statusOf(thrown);
  const name = thrown instanceof Error ? thrown.name : '';
  const message = `S3: ${status ? `${status} ${name}: ` : ''}${messageOf(thrown) || codeOf(thrown)}`;
  if (status === undefined || (status >= 500 && status !== 501)) return unreachable(message);
  const absent = /^(NoSuchKey|NotFound|NoSuchUpload|PreconditionFailed|ConditionalRequestConflict|InvalidRange)$/.test(
    name,
  );
  return new CacheError(absent ? 's3-absent' : 's3-failed', message, { status: 503 });
}

function ignoreAbsent(thrown: unknown): undefined {
  if (!hasCode(thrown, 's3-absent')) throw thrown;
  return undefined;
}

export function s3ClientConfig(config: S3Config, ca: string | undefined): S3ClientConfig {
  const { endpoint: written, accessKeyId, secretAccessKey, sessionToken } = config;
  const spelled = written?.includes('://') ? written : written && `${config.useSsl ? 'https' : 'http'}://${written}`;
  // Amazon's global name stands for whichever regional one the bucket needs.
  const endpoint = spelled && new URL(spelled).host !== 's3.amazonaws.com' ? spelled : undefined;
  const agent = { keepAlive: true, maxSockets: MAX_SOCKETS };
  return {
    region:
      config.region ??
      REGION_IN_HOST.exec(endpoint ? new URL(endpoint).hostname : '')?.[1] ??
      (process.env.AWS_REGION || DEFAULT_REGION),
    ...(endpoint ? { endpoint } : { followRegionRedirects: true }),
    ...(accessKeyId && secretAccessKey && { credentials: { accessKeyId, secretAccessKey, sessionToken } }),
    forcePathStyle: config.pathStyle ?? endpoint !== undefined,
    defaultsMode: 'standard',
    // Every piece carries its own checksum, and many S3 servers mishandle the SDK's.
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
    requestHandler: { httpAgent: new HttpAgent(agent), httpsAgent: new HttpsAgent({ ...agent, ca }) },
  };
}

/** Not named `Bucket`: TypeScript 7.1 would then rename the requests' `Bucket` keys along with the class. */
export class S3Bucket {
  readonly #s3: S3;
  readonly #bucket: string;
  readonly #prefix: string;

  constructor(config: S3Config, ca: string | undefined) {
    // The package pins an SDK that supports this Node, so its notice about later ones is only noise in the log.
    process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
    this.#s3 = new S3(s3ClientConfig(config, ca));
    this.#bucket = config.bucket;
    this.#prefix = `${config.prefix}/v1/`;
  }

  async get(name: string, limitBytes: number): Promise<{ bytes: Buffer; etag: string | undefined } | undefined> {
    return this.#call(async (options) => {
      const { Body, ETag } = await this.#s3.getObject(this.#object(name), options);
      const body = Body as Readable;
      const bytes = await collectBody(
        bodyStream(body, () => body.destroy()),
        limitBytes,
      );
      return { bytes, etag: ETag };
    }).catch(ignoreAbsent);
  }

  async sizeOf(name: string): Promise<number | undefined> {
    const head = await this.#call((options) => this.#s3.headObject(this.#object(name), options)).catch(ignoreAbsent);
    return head?.ContentLength;
  }

  /** Yields nothing if the object is not there. */
  async *read(name: string, { start, end }: ByteRange): AsyncGenerator<Buffer> {
    const request = { ...this.#object(name), Range: `bytes=${start}-${end - 1}` };
    const answer = await this.#call((options) => this.#s3.getObject(request, options), STALL_TIMEOUT_MS).catch(
      ignoreAbsent,
    );
    if (!answer) return;
    const body = answer.Body as Readable;
    const chunks: AsyncIterator<Buffer> = body[Symbol.asyncIterator]();
    try {
      for (;;) {
        const next = await answerWithin(chunks.next(), STALL_TIMEOUT_MS, 'S3');
        if (next.done) return;
        yield next.value;
      }
    } catch (error) {
      throw s3Failure(error);
    } finally {
      body.destroy();
    }
  }

  async put(name: string, bytes: Buffer): Promise<void> {
    await this.#call(
      (options) => this.#s3.putObject({ ...this.#object(name), Body: bytes }, options),
      WRITE_TIMEOUT_MS,
    );
  }

  /** Does nothing if the object has changed or gone. */
  async replace(name: string, bytes: Buffer, etag: string | undefined): Promise<void> {
    const request = { ...this.#object(name), Body: bytes, IfMatch: etag };
    await this.#call((options) => this.#s3.putObject(request, options)).catch(ignoreAbsent);
  }

  /** Each part may be lent. The object appears whole or not at all. */
  async putParts(name: string, parts: AsyncIterable<Buffer>, signal?: AbortSignal): Promise<void> {
    const { UploadId: id = '' } = await this.#call((options) =>
      this.#s3.createMultipartUpload(this.#object(name), options),
    );
    const upload = { ...this.#object(name), UploadId: id };
    const sent: { PartNumber: number; ETag: string | undefined }[] = [];
    try {
      for await (const part of parts) {
        const request = { ...upload, PartNumber: sent.length + 1, Body: part };
        const { ETag } = await this.#call((options) => this.#s3.uploadPart(request, options), WRITE_TIMEOUT_MS);
        sent.push({ PartNumber: request.PartNumber, ETag });
      }
      const request = { ...upload, MultipartUpload: { Parts: sent } };
      await this.#call((options) => {
        const completion = this.#s3.completeMultipartUpload(request, options);
        return signal ? unlessAborted(completion, signal) : completion;
      }, COMPLETION_TIMEOUT_MS);
    } catch (error) {
      await this.abort({ name, id }).catch(() => {});
      throw error;
    }
  }

  async delete(name: string): Promise<void> {
    await this.#call((options) => this.#s3.deleteObject(this.#object(name), options)).catch(ignoreAbsent);
  }

  async *list(start: string): AsyncGenerator<Listed> {
    let token: string | undefined;
    do {
      const request = { Bucket: this.#bucket, Prefix: this.#prefix + start, ContinuationToken: token };
      const page = await this.#call((options) => this.#s3.listObjectsV2(request, options));
      for (const { Key = '', Size = 0, LastModified } of page.Contents ?? []) {
        yield { name: Key.slice(this.#prefix.length), sizeBytes: Size, modifiedAtMs: LastModified?.getTime() ?? 0 };
      }
      token = page.IsTruncated ? page.NextContinuationToken : undefined;
    } while (token);
  }

  /** Multipart uploads that were neither completed nor aborted. */
  async *uploads(start: string): AsyncGenerator<Upload & { startedAtMs: number | undefined }> {
    let markers: { KeyMarker?: string | undefined; UploadIdMarker?: string | undefined } | undefined = {};
    while (markers) {
      const request: { Bucket: string; Prefix: string } = {
        Bucket: this.#bucket,
        Prefix: this.#prefix + start,
        ...markers,
      };
      const page = await this.#call((options) => this.#s3.listMultipartUploads(request, options));
      for (const { Key = '', UploadId = '', Initiated } of page.Uploads ?? []) {
        yield { name: Key.slice(this.#prefix.length), id: UploadId, startedAtMs: Initiated?.getTime() };
      }
      markers = page.IsTruncated
        ? { KeyMarker: page.NextKeyMarker, UploadIdMarker: page.NextUploadIdMarker }
        : undefined;
    }
  }

  async abort({ name, id }: Upload): Promise<void> {
    const request = { ...this.#object(name), UploadId: id };
    await this.#call((options) => this.#s3.abortMultipartUpload(request, options)).catch(ignoreAbsent);
  }

  close(): void {
    this.#s3.destroy();
  }

  #object(name: string): { Bucket: string; Key: string } {
    return { Bucket: this.#bucket, Key: this.#prefix + name };
  }

  async #call<T>(call: (options: CallOptions) => Promise<T>, timeoutMs = CALL_TIMEOUT_MS): Promise<T> {
    const controller = new AbortController();
    try {
      return await answerWithin(call({ abortSignal: controller.signal }), timeoutMs, 'S3');
    } catch (error) {
      controller.abort();
      throw s3Failure(error);
    }
  }
}
