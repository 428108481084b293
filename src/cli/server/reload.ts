/** Takes up the config again at SIGHUP, or when it or a file that it names has changed. */
import { readFile } from 'node:fs/promises';
import { messageOf } from '../../base/errors.ts';
import { type ConfigChange, type FixedKey, withFixedKeys } from '../../config/change.ts';
import type { Config } from '../../config/schema.ts';
import { filesOf } from '../../policy/build.ts';
import { type FilesRead, reloadOnChange } from '../../policy/reload.ts';
import type { Events } from '../../telemetry/events.ts';
import { certificateFiles, type Setting } from './setting.ts';

/** The service, an Envoy or the certificates. */
export interface Reloadable {
  readonly fixedKeys: readonly FixedKey[];
  /** Throws for a config that cannot be used. */
  prepare(config: Config): Promise<ConfigChange>;
}

interface Reload {
  readonly config: Config;
  readonly needRestart: readonly string[];
  readonly warnings: readonly string[];
  readonly changes: readonly ConfigChange[];
}

const MAX_PROBLEM_CHARACTERS = 1000;

/** The policy watches its own, and a login's is read at each use. They matter here once they have stopped a reload. */
function selfRenewingFiles({ opa, origins }: Config): string[] {
  const secrets = origins.flatMap(({ credentials, githubApp }) => [
    ...credentials.map(({ password }) => password),
    ...githubApp.map(({ privateKey }) => privateKey),
  ]);
  return [...(opa ? filesOf(opa) : []), ...secrets.flatMap((secret) => ('file' in secret ? [secret.file] : []))];
}

/** A store reads its `ca-file` only when it is opened. */
function storeAuthorities(config: Config): Promise<string[]> {
  const files = [config.redis?.caFile, config.s3?.caFile];
  return Promise.all(files.map((file) => (file ? readFile(file, 'utf8').catch(messageOf) : '')));
}

async function discardAll(changes: readonly ConfigChange[]): Promise<void> {
  for (const change of changes) await change.discard?.();
}

/** All `parts` are prepared before any is applied, each time in their order. Gives the function that ends it. */
export async function keepReloading(
  setting: Setting,
  parts: readonly Reloadable[],
  events?: Events,
): Promise<() => Promise<void>> {
  const { log } = setting;
  const fixedKeys = parts.flatMap((part) => part.fixedKeys);
  const firstAuthorities = await storeAuthorities(setting.config);
  const ending = new AbortController();
  let [failing, applying] = [false, false];
  /** A failed reload is tried again by itself, and the same failure is then no news. */
  let logged: string | undefined;

  async function renewedStoreAuthorities(config: Config): Promise<string[]> {
    const current = await storeAuthorities(config);
    return (['redis', 's3'] as const)
      .filter((store, index) => fixedKeys.includes(store) && current[index] !== firstAuthorities[index])
      .map((store) => `ca-file in cache ${store}`);
  }

  async function load(read: FilesRead): Promise<Reload> {
    applying = false;
    const { config: edited, warnings } = await setting.loadAgain(read);
    const { config, needRestart } = withFixedKeys(setting.config, edited, fixedKeys);
    await read.add([...certificateFiles(config), ...(failing ? selfRenewingFiles(config) : [])]);
    const changes: ConfigChange[] = [];
    try {
      for (const part of parts) changes.push(await part.prepare(config));
    } catch (error) {
      await Promise.all([discardAll(changes), read.add(selfRenewingFiles(config))]);
      throw error;
    }
    const names = new Set([...needRestart, ...(await renewedStoreAuthorities(config))]);
    return { config, needRestart: [...names], warnings, changes };
  }

  async function onLoaded({ config, needRestart, warnings, changes }: Reload): Promise<void> {
    applying = true;
    setting.config = config;
    log.level = config.log?.level ?? 'info';
    for (const warning of warnings) log.warn(warning);
    const restart =
      needRestart.length > 0 ? `only a restart applies the change to ${needRestart.join(', ')}` : undefined;
    if (restart) log.warn({ keys: needRestart }, restart);
    events?.emit('problem', 'restart', restart);
    for (const change of changes) await change.apply();
    [failing, logged] = [false, undefined];
    events?.emit('problem', 'config', undefined);
    log.info('reloaded the config');
  }

  function onFailed(thrown: unknown): void {
    const error = messageOf(thrown);
    const text = applying
      ? 'the edited config is only partly in force'
      : 'cannot reload the config, so the last good one stays in force';
    const shown = `${text}: ${error}`.slice(0, MAX_PROBLEM_CHARACTERS);
    if (shown !== logged) log.error({ error }, text);
    [failing, logged] = [true, shown];
    events?.emit('problem', 'config', shown);
  }

  const running = reloadOnChange({
    read: setting.read,
    signal: ending.signal,
    asked() {
      const asked = setting.reloadAsked;
      setting.reloadAsked = false;
      if (asked) logged = undefined;
      return asked;
    },
    load,
    onLoaded,
    onDiscarded: ({ changes }) => discardAll(changes),
    onFailed,
  });
  return () => {
    ending.abort();
    return running;
  };
}
