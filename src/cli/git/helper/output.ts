/** Git's transport writes to the same descriptors, and `process.stdout` would make them non-blocking under it. */
import { writeSync } from 'node:fs';

export function answerGit(bytes: Buffer): void {
  for (let sent = 0; sent < bytes.length; ) sent += writeSync(1, bytes, sent);
}

export function tell(line: string): void {
  try {
    writeSync(2, `cachew: ${line}\n`);
  } catch {
    // Nobody is listening, which is no reason to fail a fetch.
  }
}
