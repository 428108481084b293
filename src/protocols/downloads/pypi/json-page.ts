/** A project's page as JSON (PEP 691 and 700). */
import { malformedIndex } from '../../http-cache/packages/index-text.ts';
import { changedJson, fieldsOf, jsonPieces } from '../../http-cache/packages/json-pieces.ts';
import {
  absoluteLink,
  type IndexFormat,
  type ListedFile,
  publishedMsOf,
  strongestDigest,
} from '../../http-cache/packages/registry.ts';
import { lastSegment } from '../../http-cache/packages/site.ts';
import { decodeSegment } from '../../router.ts';
import { addDistribution, distributionOf, fragmentOf } from './distributions.ts';

function versionsOf(files: readonly ListedFile[]): Set<unknown> {
  return new Set(files.map(({ url }) => distributionOf(decodeSegment(lastSegment(url)))?.version));
}

export const jsonPageFormat: Required<IndexFormat> = {
  async read({ bytes, finalUrl }) {
    const files: ListedFile[] = [];
    let listsFiles = false;
    for await (const piece of jsonPieces(bytes, 'files')) {
      listsFiles ||= piece.kind === 'open';
      const fields = fieldsOf(piece.kind === 'item' && piece.value);
      const url = absoluteLink(fields.url, finalUrl);
      if (!url) continue;
      const file = {
        url,
        digest: strongestDigest(fieldsOf(fields.hashes)),
        publishedMs: publishedMsOf(fields['upload-time']),
      };
      const metadata = fields['core-metadata'] ?? fields['dist-info-metadata'];
      addDistribution(files, file, metadata ? fieldsOf(metadata) : undefined);
    }
    if (!listsFiles) throw malformedIndex("a project's page");
    return { files };
  },

  rewrite({ bytes, finalUrl }, files, { hidden, linkTo, prefix }) {
    const young = versionsOf(files.filter(({ url }) => hidden.has(url)));
    const shown = versionsOf(young.size > 0 ? files.filter(({ url }) => !hidden.has(url)) : []);
    return changedJson(jsonPieces(bytes, 'files'), ({ kind, key, value }) => {
      if (key === 'versions' && Array.isArray(value))
        return value.filter((each) => shown.has(each) || !young.has(each));
      const fields = fieldsOf(kind === 'item' && value);
      const url = absoluteLink(fields.url, finalUrl);
      if (url && hidden.has(url)) return undefined;
      return url && prefix ? { ...fields, url: (linkTo(url) ?? url) + fragmentOf(String(fields.url)) } : value;
    });
  },
};
