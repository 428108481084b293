import { closeBody, closingOnFailure } from '../../base/http.ts';
import { isRefusal } from '../../engine/grants.ts';
import { type OwnReader, type OwnRequest, type Warmed, warmingFailure } from './reader.ts';

const MAX_REDIRECTS = 5;

/** The first way to the file that some strategy serves: by prefix, in place, or through `/hermit/`. */
export function downloadRequest(reader: OwnReader, name: string): OwnRequest {
  const { origins } = reader.context;
  let ways: OwnRequest[] = [{ target: name }];
  if (!name.startsWith('/')) {
    const url = new URL(name);
    const { origin, path } = origins.locate(url) ?? {};
    const inPlace = origins.listed.find((listed) => listed === origin);
    ways = [
      { target: `/${url.host}${url.pathname}${url.search}` },
      ...(inPlace ? [{ target: `${path}${url.search}`, inPlace }] : []),
      { target: `/hermit/${origin?.name}${path}${url.search}` },
    ];
  }
  const way = ways.find((each) => reader.match(each).origin !== undefined);
  if (!way) throw warmingFailure('no strategy serves it; add one such as strategy host');
  return way;
}

/** First with no login, since what a login fetches may be kept for that login alone. */
export async function fetchDownload(
  reader: OwnReader,
  { name }: { readonly name: string },
  warmed: Warmed,
  signal: AbortSignal,
): Promise<void> {
  let request = downloadRequest(reader, name);
  for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
    let answer = await reader.open(request, signal);
    if (isRefusal(answer.reply.status)) {
      const headers = await closingOnFailure(answer.reply, reader.loginFor(reader.match(request)));
      if (headers) {
        closeBody(answer.reply.body);
        answer = await reader.open({ ...request, headers }, signal);
      }
    }
    const { status, headers, body } = answer.reply;
    // A job follows a redirect to another path of the cache, and asks for that.
    if (status < 300 || status >= 400 || !/^\/(?!\/)/.test(headers.location ?? '')) return warmed.take(answer);
    closeBody(body);
    request = { ...request, target: headers.location as string };
  }
  throw warmingFailure(`it redirects more than ${MAX_REDIRECTS} times`);
}
