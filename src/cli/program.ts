import { Command } from 'commander';
import { messageOf } from '../base/errors.ts';
import { VERSION } from '../base/package.ts';

export function newProgram(): Command {
  return new Command('cachew')
    .description('A cache for git, OCI images and downloads that runs behind Envoy')
    .version(VERSION)
    .showHelpAfterError('(run it with --help for the usage)');
}

export async function runProgram(program: Command): Promise<void> {
  try {
    await program.parseAsync();
  } catch (error) {
    process.stderr.write(`cachew: ${messageOf(error)}\n`);
    process.exitCode = 1;
  }
}
