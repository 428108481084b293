import { rename, writeFile } from 'node:fs/promises';

/** By a rename, so that nobody reads half of it, even after a crash, and an Envoy that watches the file reads it again. */
export async function replaceFile(path: string, content: string | Buffer, mode?: number): Promise<string> {
  await writeFile(`${path}.${process.pid}`, content, { mode, flush: true });
  await rename(`${path}.${process.pid}`, path);
  return path;
}
