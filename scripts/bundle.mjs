// Makes each command one CommonJS file. Node takes about twice as long to start the same code as fifty ES modules.
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';

buildSync({
  absWorkingDir: fileURLToPath(new URL('..', import.meta.url)),
  entryPoints: ['src/cli/cachew.ts', 'src/cli/git-remote-cachew.ts', 'src/cli/setup/git-credential-cachew.ts'],
  entryNames: '[name]',
  // As deep in the package as `dist/base/package.js`, which finds the package's root from its own place.
  outdir: 'dist/bin',
  outExtension: { '.js': '.cjs' },
  bundle: true,
  packages: 'external',
  platform: 'node',
  format: 'cjs',
  target: 'node20',
  define: { 'import.meta.url': 'importMetaUrl' },
  banner: { js: `'use strict';\nconst importMetaUrl = require('node:url').pathToFileURL(__filename).href;` },
  logLevel: 'warning',
});
