/**
 * Requests to one repository, wherever it has moved. As in git, only a redirect of the advertisement says that it has, so
 * any other request that is turned away asks for that. Requests that are turned away together share one search.
 */
import type { IncomingMessage } from 'node:http';
import { CacheError } from '../../../base/errors.ts';
import { toHeaderMap } from '../../../base/http.ts';
import { ADVERTISEMENT_ENDPOINT, MAX_GIT_REDIRECTS, movedTo, serviceCall } from '../../../git/smart-http.ts';
import type { GitHttp, GitRequest } from './http.ts';

/** Reaches a repository on another host, with that host's own logins. */
export type Relocate = (url: string) => Promise<GitHttp>;

function targetIn(answer: IncomingMessage, { url }: GitHttp): string | undefined {
  return movedTo({ status: answer.statusCode ?? 0, headers: toHeaderMap(answer.headers) }, url);
}

export class RepositoryHttp {
  /** Where the repository was last found. */
  http: GitHttp;
  readonly #relocate: Relocate;
  #search: Promise<void> | undefined;

  constructor(http: GitHttp, relocate: Relocate = (url) => http.elsewhere(url)) {
    this.http = http;
    this.#relocate = relocate;
  }

  /** Like `GitHttp.request`, for an endpoint under the repository. */
  async request(endpoint: string, request: GitRequest = {}): Promise<IncomingMessage> {
    const asked = this.http;
    const answer = await asked.request(endpoint, request);
    const status = answer.statusCode ?? 0;
    const mayHaveMoved = (status >= 300 && status < 400) || (status === 404 && endpoint !== ADVERTISEMENT_ENDPOINT);
    if (mayHaveMoved && this.http === asked) await this.locate(request.signal);
    if (!mayHaveMoved || this.http === asked) return answer;
    answer.destroy();
    return this.http.request(endpoint, request);
  }

  locate(signal: AbortSignal | undefined): Promise<void> {
    this.#search ??= this.#follow(signal).finally(() => {
      this.#search = undefined;
    });
    return this.#search;
  }

  async #follow(signal: AbortSignal | undefined): Promise<void> {
    const { endpoint, headers } = serviceCall({ version: 2 });
    let { http } = this;
    for (let redirects = 0; http.followsRedirects; redirects++) {
      const answer = await http.request(endpoint, { headers, signal });
      answer.destroy();
      const target = targetIn(answer, http);
      if (!target) break;
      if (redirects === MAX_GIT_REDIRECTS)
        throw new CacheError('bad-redirect', `the repository redirects more than ${MAX_GIT_REDIRECTS} times`);
      http = http.renamed(target) ?? (await this.#relocate(target));
    }
    this.http = http;
  }
}
