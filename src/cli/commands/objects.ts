import { type Command, Option } from 'commander';
import { withClientOptions } from '../client.ts';

function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

function ttlOption(): Option {
  return new Option('--ttl <duration>', "how long to keep it, such as 12h; the default is the cache's max-ttl");
}

export function addObjectCommands(program: Command): void {
  const single = () => import('../objects/single.ts');
  const directories = () => import('../objects/directories.ts');
  const inNamespace = (name: string, description: string): Command =>
    withClientOptions(program.command(name).description(description))
      .argument('<namespace>', 'letters, digits, "-" and "_"')
      .option('--platform', 'start the key with the system and processor, as in linux-amd64-')
      .addOption(new Option('--daily', 'start the key with the date').conflicts('hourly'))
      .option('--hourly', 'start the key with the date and the hour');
  const forObject = (name: string, description: string): Command =>
    inNamespace(name, description).argument('<key>', 'any text');
  const forDirectory = (name: string, description: string): Command =>
    inNamespace(name, description)
      .argument('<directory>')
      .addOption(new Option('--key <key>', 'any text').conflicts('hashFiles'))
      .option('-H, --hash-files <glob>', 'make the key from the files that match; may be repeated', collect)
      .option('--zstd-threads <count>', 'threads for zstd; 0 is one for each core', '0');

  forObject('get', 'download an object')
    .option('-o, --output <file>', 'where to put it; "-" is standard output', '-')
    .action(async (namespace, key, options) => (await single()).get(namespace, key, options));
  forObject('put', 'upload an object')
    .argument('[file]', '"-" is standard input', '-')
    .addOption(ttlOption())
    .option('-H, --headers <name=value>', 'a header for its readers; may be repeated', collect)
    .action(async (namespace, key, file, options) => (await single()).put(namespace, key, file, options));
  forObject('stat', "print an object's headers").action(async (namespace, key, options) =>
    (await single()).stat(namespace, key, options),
  );
  forObject('delete', 'remove an object').action(async (namespace, key, options) =>
    (await single()).remove(namespace, key, options),
  );
  withClientOptions(program.command('namespaces').description('list the namespaces that hold objects')).action(
    async (options) => (await single()).listNamespaces(options),
  );
  forDirectory('save', 'upload a directory as a .tar.zst')
    .argument('[paths...]', 'only these, inside the directory')
    .addOption(ttlOption())
    .option('--exclude <pattern>', "leave out what matches, as tar's --exclude does; may be repeated", collect)
    .action(async (namespace, directory, paths, options) =>
      (await directories()).save(namespace, directory, paths, options),
    );
  forDirectory('restore', 'unpack what save uploaded; exits 0 on a hit, 2 on a miss and 1 on an error').action(
    async (namespace, directory, options) => (await directories()).restoreDirectories(namespace, directory, options),
  );
}
