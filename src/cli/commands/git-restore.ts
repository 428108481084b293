import type { Command } from 'commander';
import { type ClientOptions, withClientOptions } from '../client.ts';
import type { RestoreOptions } from '../git/restore/job.ts';

export function addGitRestoreCommands(git: Command): void {
  withClientOptions(git.command('restore'))
    .description("make a current clone from the cache's snapshot")
    .argument('<url>', "the repository's URL at its origin")
    .argument('<dir>', 'a new or empty directory')
    .option('--ref <name>', 'check out this branch, tag or full ref name')
    .option('--commit <id>', 'check out this commit; with a branch in --ref, on that branch')
    .option('--wait', 'if no snapshot is held, wait for one instead of making a plain clone')
    .action(async (url: string, directory: string, options: RestoreOptions) =>
      (await import('../git/restore/restore.ts')).restore(url, directory, options),
    );

  withClientOptions(git.command('warm'))
    .description('have the cache make a mirror, a snapshot and a ready pack ahead of time')
    .argument('<url>', "the repository's URL at its origin")
    .action(async (url: string, options: ClientOptions) => (await import('../git/restore/warm.ts')).warm(url, options));
}
