/**
 * The remote helper (gitremote-helpers). It stands between git and git's own HTTP transport, which does all the work:
 * refs, logins, redirects, pushes. The transport's output goes straight to git, and only its input passes through here.
 *
 * One request is taken out: the first `fetch` into an empty repository. The helper puts a ready pack and its index in
 * place and answers with an empty pack, so git has nothing to index. If anything at all goes wrong, the request goes on
 * to the transport as if the helper were not there.
 */
import { once } from 'node:events';
import { constants } from 'node:os';
import type { Writable } from 'node:stream';
import { CacheError } from '../../../base/errors.ts';
import { GitSettings } from '../transport/config.ts';
import { ByteReader } from './byte-reader.ts';
import type { FirstFetch } from './first-fetch.ts';
import { pointLfsAt } from './lfs.ts';
import { answerGit } from './output.ts';
import { startTransport } from './transport.ts';

const CONNECT_COMMAND = 'stateless-connect git-upload-pack\n';
const PACKET_HEADER_BYTES = 4;

async function send(transport: Writable, bytes: Buffer): Promise<void> {
  if (!transport.write(bytes)) await new Promise((resolve) => transport.once('drain', resolve));
}

/** Passes on commands until git asks for protocol v2. Gives the options that it set. */
async function relayCommands(input: ByteReader, transport: Writable): Promise<Map<string, string>> {
  const options = new Map<string, string>();
  for (let line = ''; line !== CONNECT_COMMAND; ) {
    const piece = await input.line();
    if (piece.length === 0) break;
    line = (line.endsWith('\n') ? '' : line) + piece.toString('latin1');
    const [, name, value = ''] = /^option (\S+) (.*)\n/.exec(line) ?? [];
    if (name) options.set(name, value);
    await send(transport, piece);
  }
  return options;
}

/** One v2 request. It is not `whole` if it is too long, or no request at all, as when the server speaks only v0. */
async function readRequest(input: ByteReader, limitBytes: number): Promise<{ bytes: Buffer; whole: boolean }> {
  const pieces: Buffer[] = [];
  let whole = false;
  for (let sizeBytes = 0; !whole && sizeBytes < limitBytes; ) {
    const header = await input.read(PACKET_HEADER_BYTES);
    pieces.push(header);
    if (!/^[0-9a-f]{4}$/.test(header.toString('latin1'))) break;
    const length = Number.parseInt(header.toString('latin1'), 16);
    pieces.push(await input.read(length - PACKET_HEADER_BYTES));
    sizeBytes += Math.max(length, PACKET_HEADER_BYTES);
    whole = length === 0;
  }
  return { bytes: Buffer.concat(pieces), whole };
}

async function relay(input: ByteReader, transport: Writable, firstFetch: FirstFetch): Promise<void> {
  const options = await relayCommands(input, transport);
  firstFetch.prepare();
  for (let watching = true; watching; ) {
    const { bytes, whole } = await readRequest(input, firstFetch.maxRequestBytes);
    const isFetch = whole && bytes.subarray(PACKET_HEADER_BYTES).toString('latin1', 0, 13) === 'command=fetch';
    if (bytes.includes('command=ls-refs')) firstFetch.noteListing(bytes);
    const answer = isFetch ? await firstFetch.answer(bytes, options) : undefined;
    if (answer) answerGit(answer);
    else await send(transport, bytes);
    watching = whole && !isFetch;
  }
  for (let piece = await input.some(); piece.length > 0; piece = await input.some()) await send(transport, piece);
  transport.end();
}

/** Gives the exit code. */
export async function runRemoteHelper(remote: string, url: string): Promise<number> {
  if (!/^https?:\/\//.test(url) || !URL.canParse(url)) {
    throw new CacheError('bad-url', 'what follows "cachew::" must be an http:// or https:// URL');
  }
  const settings = await GitSettings.read();
  const { transport, lfsRemote } = await startTransport(remote, url, settings);
  // When the transport ends early it has said why.
  transport.stdin.on('error', () => {});
  // Exiting, unlike dying, runs the handlers that remove what is unfinished.
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process.on(signal, () => {
      transport.kill(signal);
      process.exit(128 + constants.signals[signal]);
    });
  }
  const ended = once(transport, 'exit').then(([code]) => (code as number | null) ?? 128);
  const work = async (): Promise<number> => {
    // Git is still waiting for its first answer, so it does not hold the config's lock.
    if (process.env.GIT_DIR) await pointLfsAt(remote, lfsRemote, settings);
    // Loaded only now, while the transport starts.
    const { FirstFetch } = await import('./first-fetch.ts');
    await relay(new ByteReader(process.stdin), transport.stdin, new FirstFetch(remote, url, settings));
    return ended;
  };
  return Promise.race([ended, work()]);
}
