import { randomUUID } from 'node:crypto';
import { copyFile, link, mkdir, readdir, rm, stat, symlink } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { ignoreMissing } from '../../../base/errors.ts';
import type { BodyStream } from '../../../base/http.ts';
import { replaceFile } from '../../../base/replace-file.ts';
import type { ObjectFormat } from '../../../git/object-format.ts';
import { type Head, PACKED_REFS, SORTED_HEADER } from '../../../git/refs.ts';
import type { GitOptions, GitProcess, GitRunner } from '../git-runner.ts';

export const PACK_FOLDER = join('objects', 'pack');
export const COMMIT_GRAPH = join('objects', 'info', 'commit-graph');
/** All that git needs beside the objects. */
export const REF_FILES: readonly string[] = ['config', 'HEAD', PACKED_REFS];

export type RepositoryOptions = Omit<GitOptions, 'cwd' | 'signal'>;

export interface RepositoryStats {
  readonly sizeBytes: number;
  readonly packs: number;
  readonly looseObjects: number;
  readonly bitmap: boolean;
  readonly commitGraph: boolean;
}

/** A mirror's directory, and git as it runs there. */
export class BareRepository {
  readonly directory: string;
  /** Stops every git that runs here. */
  readonly signal: AbortSignal;
  readonly #git: GitRunner;

  constructor(directory: string, git: GitRunner, signal: AbortSignal) {
    this.directory = directory;
    this.signal = signal;
    this.#git = git;
  }

  path(...parts: string[]): string {
    return join(this.directory, ...parts);
  }

  /** Written by hand, so that the layout is the same whatever a later git makes its default. */
  async create(format: ObjectFormat): Promise<void> {
    for (const folder of [PACK_FOLDER, join('objects', 'info'), 'refs']) {
      await mkdir(this.path(folder), { recursive: true });
    }
    const version = format === 'sha1' ? '0' : `1\n[extensions]\n\tobjectFormat = ${format}`;
    await replaceFile(this.path('config'), `[core]\n\tbare = true\n\trepositoryFormatVersion = ${version}\n`);
    await replaceFile(this.path(PACKED_REFS), SORTED_HEADER);
    await this.setHead({});
  }

  async setHead({ target, id }: Head): Promise<void> {
    const content = target === undefined && id !== undefined ? id : `ref: ${target ?? 'refs/cachew/unborn'}`;
    await replaceFile(this.path('HEAD'), Buffer.from(`${content}\n`, 'latin1'));
  }

  /** Gives `directory` these files as they are now. Each is only ever replaced whole, so a hard link will do. */
  async linkFiles(files: readonly string[], directory: string): Promise<void> {
    for (const file of files) {
      const [from, to] = [this.path(file), join(directory, file)];
      await link(from, to).catch(() => copyFile(from, to));
    }
  }

  /** A repository beside this one, with the same objects, whose refs stay as they are now. The caller must remove it. */
  async withPinnedRefs(): Promise<BareRepository> {
    const pinned = new BareRepository(`${this.directory}.${randomUUID()}`, this.#git, this.signal);
    try {
      await mkdir(pinned.path('refs'), { recursive: true });
      await symlink(resolve(this.path('objects')), pinned.path('objects'));
      await this.linkFiles(REF_FILES, pinned.directory);
      return pinned;
    } catch (error) {
      await pinned.remove();
      throw error;
    }
  }

  remove(): Promise<void> {
    return rm(this.directory, { recursive: true, force: true, maxRetries: 3 });
  }

  run(args: readonly string[], options: RepositoryOptions = {}): Promise<string> {
    return this.#git.run(args, this.#here(options));
  }

  stream(args: readonly string[], options: RepositoryOptions): Promise<BodyStream> {
    return this.#git.stream(args, this.#here(options));
  }

  start(args: readonly string[]): GitProcess {
    this.signal.throwIfAborted();
    return this.#git.start(args, this.#here({}));
  }

  /** The packs and their indexes, relative to the directory, without any that git is still writing. */
  async objectFiles(): Promise<string[]> {
    const names = await readdir(this.path(PACK_FOLDER));
    const finished = /^(pack-\w+\.(pack|idx|rev|bitmap)|multi-pack-index(-\w+\.(rev|bitmap))?)$/;
    return names.flatMap((name) => (finished.test(name) ? join(PACK_FOLDER, name) : [])).sort();
  }

  async stats(): Promise<RepositoryStats> {
    const names = (await readdir(this.directory, { recursive: true }).catch(ignoreMissing)) ?? [];
    const files = await Promise.all(names.map((name) => stat(this.path(name)).catch(ignoreMissing)));
    const count = (pattern: RegExp): number => names.filter((name) => pattern.test(name)).length;
    return {
      sizeBytes: files.reduce((sum, file) => sum + (file?.isFile() ? file.size : 0), 0),
      packs: count(/^objects\/pack\/pack-\w+\.pack$/),
      looseObjects: count(/^objects\/[0-9a-f]{2}\/[0-9a-f]+$/),
      bitmap: count(/^objects\/pack\/.*\.bitmap$/) > 0,
      commitGraph: names.includes(COMMIT_GRAPH),
    };
  }

  #here(options: RepositoryOptions): GitOptions {
    return { ...options, cwd: this.directory, env: { GIT_DIR: '.', ...options.env }, signal: this.signal };
  }
}
