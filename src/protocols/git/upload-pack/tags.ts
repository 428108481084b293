/**
 * With `include-tag`, a pack also holds the annotated tags that point into it, so the same request has another answer
 * after a tag is made or deleted. A digest of those tags is therefore part of the key.
 */
import { createHash } from 'node:crypto';
import { type Body, chunksOf, closeBody, type Reply } from '../../../base/http.ts';
import { DELIMITER, FLUSH, lineOf, PktLineDecoder, pktLine } from '../../../git/pkt-line.ts';
import { declineReason, REQUEST_TYPE, RESULT_TYPE } from '../../../git/smart-http.ts';
import type { FetchRequest } from '../../../git/upload-pack-request.ts';
import type { Remote } from '../remote.ts';
import { advertisementQuestion, type RefsQuestion } from './listings.ts';

const V2_TAG = /^([0-9a-f]+) (refs\/tags\/[^ ]+)(?: .*)? peeled:([0-9a-f]+)/;
const V0_TAG = /^([0-9a-f]+) (refs\/tags\/[^\0^]+)(\^\{\})?/;

/** The v2 request that lists a repository's tags. */
export function tagsRequest({ objectFormat }: FetchRequest): Buffer {
  const capabilities = ['command=ls-refs\n', ...(objectFormat === 'sha1' ? [] : ['object-format=sha256\n'])];
  const lines = [...capabilities.map(pktLine), DELIMITER, pktLine('peel\n'), pktLine('ref-prefix refs/tags/\n'), FLUSH];
  return Buffer.from(lines.join(''));
}

/** A client that speaks v0 may do so because its origin knows nothing newer. */
export function tagsQuestion(remote: Remote, fetch: FetchRequest): RefsQuestion {
  if (fetch.version === 0) return advertisementQuestion(remote, remote.headersWith({}));
  const headers = remote.headersWith({
    'content-type': REQUEST_TYPE,
    accept: RESULT_TYPE,
    'git-protocol': 'version=2',
  });
  return {
    key: ['tags', fetch.objectFormat],
    contentType: RESULT_TYPE,
    ask: (signal) => remote.send('git-upload-pack', { method: 'POST', headers, body: tagsRequest(fetch), signal }),
  };
}

/** Takes a repository's annotated tags, in the order of their names, and digests those that can change a fetch's pack. */
class TagDigest {
  readonly #all = createHash('sha256');
  readonly #onWants = createHash('sha256');
  /** Under `deepen 1` the pack's only commits are the wants, so tags elsewhere make no difference. */
  #wants: ReadonlySet<string> | undefined;

  constructor({ options, wants }: FetchRequest) {
    if (options.get('deepen') === '1' && !options.has('deepen-relative') && wants.items)
      this.#wants = new Set(wants.items);
  }

  add(name: string, id: string, peeled: string): void {
    const line = `${name} ${id} ${peeled}\n`;
    this.#all.update(line);
    // A want that is itself a tag brings a commit that is not among the wants.
    if (this.#wants?.has(id)) this.#wants = undefined;
    if (this.#wants?.has(peeled)) this.#onWants.update(line);
  }

  digest(): string {
    return (this.#wants ? this.#onWants : this.#all).digest('hex');
  }
}

/** `version` is that of the listing. The digest is the same in both. */
export async function digestListing(body: Body, fetch: FetchRequest, version: 0 | 2): Promise<string | undefined> {
  const decoder = new PktLineDecoder();
  const tags = new TagDigest(fetch);
  let flushed = false;
  let previousId = '';
  for await (const chunk of chunksOf(body)) {
    for (const { kind, payload } of decoder.decode(chunk)) {
      const line = lineOf(payload);
      if (line.startsWith('ERR ')) return undefined;
      flushed = kind === 'flush';
      const [, id, name, peeled] = (version === 2 ? V2_TAG : V0_TAG).exec(line) ?? [];
      if (!id || !name) continue;
      if (peeled && version === 2) tags.add(name, id, peeled);
      else if (peeled) tags.add(name, previousId, id);
      previousId = id;
    }
  }
  return flushed && decoder.pending.length === 0 ? tags.digest() : undefined;
}

/** Reads and closes an answer to `tagsQuestion`. `undefined` unless it is a whole listing. */
export async function digestTags(
  reply: Reply,
  question: RefsQuestion,
  fetch: FetchRequest,
): Promise<string | undefined> {
  try {
    return declineReason(reply, question.contentType)
      ? undefined
      : await digestListing(reply.body, fetch, fetch.version);
  } catch {
    return undefined;
  } finally {
    closeBody(reply.body);
  }
}
