/** `cachew git restore` loads this too, so it imports nothing. */

const quoted = (text: string): string => `"${text.replace(/["\\]/g, '\\$&')}"`;

/** What `git clone` adds to a new repository's config. Neither argument may hold a line break. */
export function trackingConfig(originUrl: string, branch: string): string {
  return [
    `[remote "origin"]\n\turl = ${quoted(originUrl)}\n\tfetch = +refs/heads/*:refs/remotes/origin/*\n`,
    `[branch ${quoted(branch)}]\n\tremote = origin\n\tmerge = ${quoted(`refs/heads/${branch}`)}\n`,
  ].join('');
}
