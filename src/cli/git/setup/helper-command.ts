import { packagedFile } from '../../../base/package.ts';
import { shellWord } from '../../../base/shell.ts';
import { ASKING_VARIABLE } from '../transport/credentials.ts';

/** The value of `credential.helper`. Its paths are full, since jobs change PATH and choose their own Node. */
export function credentialHelperCommand(): string {
  const program = [process.execPath, packagedFile('dist/bin/git-credential-cachew.cjs')];
  return `!test -n "$${ASKING_VARIABLE}" || ${program.map(shellWord).join(' ')}`;
}
