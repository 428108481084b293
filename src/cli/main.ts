#!/usr/bin/env node
import { addOperationsCommands } from './commands/admin.ts';
import { addEnvCommand } from './commands/env.ts';
import { addGitRestoreCommands } from './commands/git-restore.ts';
import { addGitSetupCommands } from './commands/git-setup.ts';
import { addObjectCommands } from './commands/objects.ts';
import { addServerCommands } from './commands/server.ts';
import { newProgram, runProgram } from './program.ts';

// Each command loads its own code when it runs, so that a client command does not pay for the server's.
const program = newProgram();

addServerCommands(program);
addEnvCommand(program);
const git = program.command('git').description('fetch through the cache');
addGitSetupCommands(git);
addGitRestoreCommands(git);
addOperationsCommands(program, git);
addObjectCommands(program);

// A reader that stops early, as `head` does, is no fault.
process.stdout.on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1));

await runProgram(program);
