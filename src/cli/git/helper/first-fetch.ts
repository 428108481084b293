import { createHash } from 'node:crypto';
import { readdirSync } from 'node:fs';
import type { IncomingMessage } from 'node:http';
import { join } from 'node:path';
import { messageOf } from '../../../base/errors.ts';
import { contentLength, toHeaderMap } from '../../../base/http.ts';
import { formatBytes } from '../../../base/units.ts';
import { ABSENT_STATUS, ifAbsentHeaders } from '../../../git/if-absent.ts';
import { DELIMITER, FLUSH, pktLine } from '../../../git/pkt-line.ts';
import { isFirstFetch, MAX_FETCH_BYTES, READY_PACK_ENDPOINT, READY_PACK_TYPE } from '../../../git/ready-pack-format.ts';
import { serviceCall } from '../../../git/smart-http.ts';
import { type FetchRequest, parseV2Fetch } from '../../../git/upload-pack-request.ts';
import type { GitSettings } from '../transport/config.ts';
import { takeBody } from '../transport/direct-read.ts';
import { GitHttp } from '../transport/http.ts';
import { RepositoryHttp } from '../transport/repository.ts';
import { gitWillWalk, skipConnectivityCheck } from './connectivity.ts';
import { installParts, type PackDownload } from './install.ts';
import { tell } from './output.ts';

const RESPONSE_END = '0002';
const EMPTY_PACK_HEADER = Buffer.from('PACK\0\0\0\x02\0\0\0\0', 'latin1');

/** What the origin would have answered, but for the objects. */
function emptyAnswer({ sideband, objectFormat }: FetchRequest, shallows: readonly string[] | null): Buffer {
  const line = (text: string): string => pktLine(`${sideband === 'all' ? '\x01' : ''}${text}\n`);
  const boundary = shallows ? [line('shallow-info'), ...shallows.map((id) => line(`shallow ${id}`)), DELIMITER] : [];
  const checksum = createHash(objectFormat).update(EMPTY_PACK_HEADER).digest();
  const data = Buffer.concat([Buffer.from([1]), EMPTY_PACK_HEADER, checksum]);
  const start = boundary.join('') + line('packfile') + (data.length + 4).toString(16).padStart(4, '0');
  return Buffer.concat([Buffer.from(start), data, Buffer.from(FLUSH + RESPONSE_END)]);
}

function hasNoObjects(objects: string): boolean {
  try {
    return readdirSync(objects).every((name) => readdirSync(join(objects, name)).length === 0);
  } catch {
    // A linked work tree has no such folder, and belongs to a repository that is in use.
    return false;
  }
}

function downloadOf(response: IncomingMessage, showProgress: boolean): PackDownload {
  return async (take) => {
    const bar = showProgress ? await import('../../progress.ts') : undefined;
    const progress = bar?.startProgress('Receiving a ready pack', contentLength(toHeaderMap(response.headers)));
    await takeBody(response, (chunk) => {
      progress?.add(chunk.length);
      return take(chunk);
    });
    progress?.stop();
  };
}

/** Answers the first `fetch` of a connection with a ready pack, where that gives just what git's own transport would. */
export class FirstFetch {
  readonly maxRequestBytes: number = MAX_FETCH_BYTES;
  readonly #gitDir = process.env.GIT_DIR ?? '.git';
  readonly #remote: string;
  readonly #url: string;
  readonly #settings: GitSettings;
  #listRequest = '';
  #http: Promise<GitHttp> | undefined;

  constructor(remote: string, url: string, settings: GitSettings) {
    this.#remote = remote;
    this.#url = url;
    this.#settings = settings;
  }

  /** Loads HTTP and the certificate authorities while git's transport waits for the refs. */
  prepare(): void {
    if (hasNoObjects(join(this.#gitDir, 'objects'))) this.#connect().catch(() => {});
  }

  noteListing(request: Buffer): void {
    this.#listRequest = request.toString('latin1');
  }

  /** `undefined` leaves the request to git's transport. `options` are those of the helper protocol. */
  async answer(request: Buffer, options: ReadonlyMap<string, string>): Promise<Buffer | undefined> {
    const verbosity = Number(options.get('verbosity') ?? 1);
    const decline = (reason: string): undefined => void (verbosity > 1 && tell(`no ready pack: ${reason}`));
    const fetch = parseV2Fetch(request);
    const gitDir = this.#gitDir;
    const objects = join(gitDir, 'objects');
    if (!hasNoObjects(objects)) return decline('the repository is not empty');
    if (!fetch || !isFirstFetch(fetch) || options.has('filter')) {
      return decline('this is not a plain full or shallow fetch');
    }
    const obstacle = this.#obstacle();
    if (obstacle) return decline(`${obstacle} is set`);

    let response: IncomingMessage;
    try {
      response = await this.#ask(request);
    } catch (error) {
      return decline(messageOf(error));
    }
    try {
      if (response.statusCode === ABSENT_STATUS) return decline('the cache is making one for later clones');
      if (response.statusCode !== 200 || response.headers['content-type'] !== READY_PACK_TYPE) {
        return decline(
          `the server answered ${response.statusCode} (${response.headers['cache-status'] ?? 'not a cache'})`,
        );
      }
      const download = downloadOf(response, options.get('progress') === 'true');
      const parts = await installParts(download, join(objects, 'pack'), fetch.objectFormat, this.#settings.syncsPacks);
      const base = parts.at(-1);
      if (gitWillWalk(this.#listRequest, gitDir)) await skipConnectivityCheck(base?.tips ?? [], gitDir);
      const size = formatBytes(parts.reduce((sum, { pack }) => sum + pack.sizeBytes, 0));
      if (verbosity > 0) tell(`received a ready pack${parts.length > 1 ? ' and a top-up' : ''} (${size})`);
      return emptyAnswer(fetch, base?.shallows ?? null);
    } catch (error) {
      tell(`${messageOf(error)}; fetching the ordinary way`);
      return undefined;
    } finally {
      response.destroy();
    }
  }

  /** A setting that only git's own index-pack or transport can honour. */
  #obstacle(): string | undefined {
    const settings = this.#settings;
    if (settings.checksObjects) return 'fsckObjects';
    if (!/^(umask|false|0)$/.test(settings.get('core', 'sharedrepository') ?? '0')) return 'core.sharedRepository';
    if (settings.get('core', 'alternaterefscommand')) return 'core.alternateRefsCommand';
    if (process.env.GIT_OBJECT_DIRECTORY || process.env.GIT_ALTERNATE_OBJECT_DIRECTORIES) return 'another object store';
    if (settings.get('extensions', 'compatobjectformat')) return 'extensions.compatObjectFormat';
    return settings.get('remote', 'proxy', this.#remote) === undefined ? undefined : `remote.${this.#remote}.proxy`;
  }

  #connect(): Promise<GitHttp> {
    this.#http ??= GitHttp.to(this.#url, {
      settings: this.#settings,
      // If git's transport had to ask the user for a login that no helper keeps, asking again would be a nuisance.
      env: { GIT_TERMINAL_PROMPT: '0' },
      // A server that does not know this path may answer 401 to a good login.
      keepHelpersUntold: true,
    });
    return this.#http;
  }

  async #ask(body: Buffer): Promise<IncomingMessage> {
    const http = await this.#connect();
    const { method, headers } = serviceCall({ version: 2, body });
    return new RepositoryHttp(http).request(READY_PACK_ENDPOINT, {
      method,
      headers: { ...headers, ...ifAbsentHeaders('start') },
      body,
      longBody: true,
    });
  }
}
