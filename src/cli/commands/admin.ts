import { type Command, InvalidArgumentError, Option } from 'commander';
import { withClientOptions } from '../client.ts';

function positiveInteger(text: string): number {
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('It must be a whole number above 0.');
}

function withPlatforms(text: string, earlier: readonly string[] = []): string[] {
  return [...earlier, ...text.split(',')];
}

export function addOperationsCommands(program: Command, git: Command): void {
  const add = (parent: Command, usage: string, description: string): Command =>
    withClientOptions(parent.command(usage).description(description)).option('--json', 'print JSON');

  add(program, 'status', "show the fleet's problems, what it has saved, and why requests missed or failed")
    .addOption(new Option('--range <range>', 'how far back').choices(['1h', '24h', '7d']).default('1h'))
    .option('--repository <name>', "one repository's figures and requests")
    .option('--search <words>', 'recent requests, by repository, client, team, request id or cause')
    .action(async (options) => (await import('../admin/status.ts')).status(options));

  add(program, 'purge <url>', 'erase a repository, image or file, or all that match a pattern with *, everywhere')
    .option('--dry-run', 'list the names, and erase nothing')
    .action(async (url: string, options) => (await import('../admin/purge.ts')).purge(url, options));

  const warm = program.command('warm').description('have the cache fetch something before a job asks for it');
  add(warm, 'image <reference...>', "an image with its config and layers, with the operator's credentials if need be")
    .option('--platform <os/arch>', 'such as linux/arm64, or all; may be repeated', withPlatforms)
    .action(async (names: string[], options) =>
      (await import('../admin/warm.ts')).warmThrough('image', names, options),
    );
  add(warm, 'download <url...>', "a file, with the operator's credentials if need be").action(
    async (names: string[], options) => (await import('../admin/warm.ts')).warmThrough('download', names, options),
  );
  withClientOptions(warm.command('repository <url>').description('the same as cachew git warm')).action(
    async (url: string, options) => (await import('../git/restore/warm.ts')).warm(url, options),
  );

  add(program, 'doctor', 'check a deployment from outside, and say how to mend each fault')
    .option('--by-name', "dial each of the proxy's hosts by its own name, as a job in a mesh does")
    .action(async (options) => (await import('../admin/doctor/doctor.ts')).doctor(options));

  add(git, 'probe <url>', 'time a clone of exactly this URL, and keep nothing of it')
    .addOption(new Option('--protocol <version>', "git's wire protocol").choices(['0', '2']).default('2'))
    .option('--depth <commits>', 'a shallow clone of the default branch', positiveInteger)
    .option('--filter <spec>', 'a partial clone, such as blob:none')
    .action(async (url: string, options, command: Command) => {
      const typed = command.getOptionValueSource('authorization') === 'cli';
      await (await import('../git/probe/probe.ts')).probe(url, { ...options, typedAuthorization: typed });
    });
}
