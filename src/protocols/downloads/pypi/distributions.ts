import { addFile } from '../../http-cache/packages/index-text.ts';
import { type ListedFile, strongestDigest } from '../../http-cache/packages/registry.ts';

const WHEEL = /^([\w.]+)-([^-]+)-.+\.(?:whl|egg)$/;
/** An old one has dashes in its project's name too. */
const SOURCE_ARCHIVE = /^([\w.-]+?)-(v?\d[^-]*(?:-(?:\D[^-]*|\d+))?)\.(?:tar\.(?:gz|bz2|xz)|tgz|zip)$/;

/** PEP 503. */
export function normalizeProject(name: string): string {
  return name.replace(/[-_.]+/g, '-').toLowerCase();
}

export function distributionOf(fileName: string): { project: string; version: string } | undefined {
  const name = fileName.length > 255 ? '' : fileName.replace(/\.metadata$/, '');
  const [, project, version = ''] = WHEEL.exec(name) ?? SOURCE_ARCHIVE.exec(name) ?? [];
  return project ? { project: normalizeProject(project), version } : undefined;
}

/** Reads `sha256=…`, as a link's fragment and an HTML page's attributes have it. */
export function statedHashes(text: string | undefined): Record<string, string> {
  const [algorithm = '', hex = ''] = text?.split('=') ?? [];
  return { [algorithm]: hex };
}

export function fragmentOf(link: string): string {
  return /#.*/s.exec(link)?.[0] ?? '';
}

/** `metadata` are the hashes of the file's core metadata, if the page says that it has any (PEP 658). */
export function addDistribution(
  files: ListedFile[],
  file: ListedFile,
  metadata: Record<string, unknown> | undefined,
): void {
  addFile(files, file);
  if (metadata) addFile(files, { ...file, url: `${file.url}.metadata`, digest: strongestDigest(metadata) });
}
