import type { ClientOptions } from '../client.ts';

export interface EnvOptions extends ClientOptions {
  readonly proxy?: string | false;
  readonly caFile?: string;
  readonly directory?: string;
  readonly helper?: boolean;
  readonly format: 'shell' | 'plain';
}

/** What the sections of `cachew env` have to work with. */
export interface EnvContext {
  /** For `askCache`. */
  readonly options: EnvOptions;
  /** The cache, with no slash at its end. */
  readonly url: string;
  /** An existing folder, for files that a variable names. */
  readonly directory: string;
  /** The job's own, which a variable should add to and not replace. */
  readonly environment: NodeJS.ProcessEnv;
  /** Set when the cache serves hosts in place, so that clients keep their URLs. */
  readonly inPlace: InPlace | undefined;
}

export interface InPlace {
  /** Absent where DNS or a mesh leads to the cache. It may hold a login. */
  readonly proxy: URL | undefined;
  /** The proxy's CA and all that the machine already trusted, as PEM. */
  readonly bundleFile: string;
  /** The same as a Java key store. */
  readonly trustStoreFile: string;
}

export interface EnvSection {
  /** One line, printed above the variables. */
  readonly comment: string;
  readonly variables: Readonly<Record<string, string>>;
}

export type SectionSource = (context: EnvContext) => readonly EnvSection[] | Promise<readonly EnvSection[]>;
