// Writes the chart's schema and its copies of envoy/monitoring, and then the kustomize files, which are rendered from it.
import { writeFileSync } from 'node:fs';
import { packagedFile } from '../../src/base/package.ts';
import { chartFiles, generatedFiles } from './generated.ts';

for (const [path, text] of chartFiles()) writeFileSync(packagedFile(path), text);
for (const [path, text] of await generatedFiles()) writeFileSync(packagedFile(path), text);
