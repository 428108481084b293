import type { Command } from 'commander';
import { withClientOptions } from '../client.ts';
import type { SetupOptions } from '../git/setup/setup.ts';

export function addGitSetupCommands(git: Command): void {
  withClientOptions(git.command('setup'))
    .description("point this machine's git at the cache, for every origin that it lists")
    .option('--system', "change every user's git config, and not only this user's")
    .option('--helper', 'clone through git-remote-cachew, which skips indexing')
    .option('--ssh', 'send git@host: and ssh:// URLs to the cache, though this user has an SSH key')
    .option('--no-ssh', 'leave git@host: and ssh:// URLs alone')
    .option('--ca-file <file>', "the authority that signed the cache's certificate, for git to trust there")
    .option('--undo', 'take out all that an earlier setup put in')
    .action(async (options: SetupOptions) => (await import('../git/setup/setup.ts')).setUpGit(options));
}
