/** Requests to a repository's `upload-pack` service. */
import type { IncomingMessage } from 'node:http';
import type { CacheError } from '../../../base/errors.ts';
import { toHeaderMap } from '../../../base/http.ts';
import { quotable, quotedStart } from '../../../base/text.ts';
import { badAnswer } from '../../../git/pkt-line.ts';
import { declineReason, type ServiceRequest, serviceCall } from '../../../git/smart-http.ts';
import { refusedBy } from '../../refused.ts';
import type { RepositoryHttp } from './repository.ts';

/** Takes over an answer that a command cannot use, and gives the error for it. */
export async function refusal(response: IncomingMessage, who = 'the cache'): Promise<CacheError> {
  const { statusCode = 0, headers } = response;
  const words = headers['content-type']?.startsWith('text/plain') ? await quotedStart(response).catch(() => '') : '';
  response.destroy();
  if (statusCode === 200) return badAnswer("is not git's smart protocol; is this a repository's URL?");
  const target = headers.location?.replace(/(\/info\/refs)?\?.*/, '');
  return refusedBy(who, statusCode, target ? `a redirect to ${quotable(target)}` : words);
}

/** Throws unless the answer is a success of the expected type. */
export async function askUploadPack(
  http: RepositoryHttp,
  request: ServiceRequest,
  signal?: AbortSignal,
): Promise<IncomingMessage> {
  const { endpoint, method, headers, body, answerType } = serviceCall(request);
  const response = await http.request(endpoint, { method, headers, body, signal });
  const head = { status: response.statusCode ?? 0, headers: toHeaderMap(response.headers) };
  if (declineReason(head, answerType)) throw await refusal(response, 'the server');
  return response;
}
