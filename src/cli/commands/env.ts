import { type Command, Option } from 'commander';
import { withClientOptions } from '../client.ts';

export function addEnvCommand(program: Command): void {
  withClientOptions(
    program.command('env').description("print the shell lines that send a job's tools through the cache"),
  )
    .addOption(new Option('--proxy <url>', "the proxy's URL, if it is not --url or has a login").env('CACHEW_PROXY'))
    .option('--no-proxy', 'print only the lines for the CA, where DNS or a mesh leads to the cache')
    .option('--helper', 'also clone with git-remote-cachew')
    .option('--ca-file <file>', "the proxy's CA, in place of asking the cache for it")
    .option(
      '--directory <directory>',
      "where the files that the lines name are written; by default, the user's cache folder",
    )
    .addOption(
      new Option('--format <format>', 'plain is NAME=value, as in $GITHUB_ENV')
        .choices(['shell', 'plain'])
        .default('shell'),
    )
    .action(async (options) => (await import('../env/env.ts')).printEnv(options));
}
