export interface AssetPath {
  readonly owner: string;
  readonly repository: string;
  /** `undefined` stands for the latest release. It may hold slashes. */
  readonly tag: string | undefined;
  readonly file: string;
}

const NAME = /^[\w.-]{1,100}$/;

/** Reads `{owner}/{repo}/releases/download/{tag}/{file}` and `…/releases/latest/download/{file}`, decoded. */
export function parseAssetPath(segments: readonly string[]): AssetPath | undefined {
  // A tag's slashes come encoded as often as not.
  const [owner = '', repository = '', releases, kind, ...rest] = segments.join('/').split('/');
  const file = rest.pop();
  if (releases !== 'releases' || !NAME.test(owner) || !NAME.test(repository) || !file) return undefined;
  if (kind === 'latest' && rest.join('/') === 'download') return { owner, repository, tag: undefined, file };
  return kind === 'download' && rest.length > 0 && !rest.includes('')
    ? { owner, repository, tag: rest.join('/'), file }
    : undefined;
}

export function formatAssetPath({ owner, repository, tag, file }: AssetPath): string {
  const release = tag === undefined ? ['latest', 'download'] : ['download', ...tag.split('/')];
  return `/${[owner, repository, 'releases', ...release, file].map(encodeURIComponent).join('/')}`;
}
