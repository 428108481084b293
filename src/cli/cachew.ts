#!/usr/bin/env node
// The installed command. A restore is over in half a second, so the build puts all its code in one file with this.
import { pathToFileURL } from 'node:url';
import { packagedFile } from '../base/package.ts';
import { addGitRestoreCommands } from './commands/git-restore.ts';
import { newProgram, runProgram } from './program.ts';

if (process.argv[2] === 'git' && process.argv[3] === 'restore') {
  const program = newProgram();
  addGitRestoreCommands(program.command('git'));
  void runProgram(program);
} else {
  void import(pathToFileURL(packagedFile('dist/cli/main.js')).href);
}
