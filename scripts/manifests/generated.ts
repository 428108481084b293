/** Every file under envoy/ that is made from another. */
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import { packagedFile } from '../../src/base/package.ts';
import { CHART, helmTemplate } from '../../test/deploy/helm.ts';
import { scratch } from '../../test/support/scratch.ts';
import { valuesSchema } from './values-schema.ts';

interface Rendering {
  readonly values: object;
  /** By path under envoy/. A template is a file of the chart, or a name that one defines. */
  readonly files: Readonly<Record<string, { readonly templates: readonly string[]; readonly note?: string }>>;
}

const read = (path: string): string => readFileSync(packagedFile(path), 'utf8');

/** Helm sorts what it prints, so one more template hands back the text of the others as they wrote it. */
async function render(common: object, { values, files }: Rendering): Promise<[string, string][]> {
  const chart = scratch('chart');
  cpSync(CHART, chart, { recursive: true });
  const included = Object.values(files)
    .flatMap(({ templates }) => templates)
    .map((name) => `"${name}" (include "${name.endsWith('.yaml') ? `cachew/templates/${name}` : name}" $root)`);
  writeFileSync(
    join(chart, 'templates/texts.yaml'),
    `{{ $root := set (omit .) "Kustomize" true }}texts: {{ dict ${included.join(' ')} | toJson }}`,
  );
  const flags = ['--show-only', 'templates/texts.yaml'];
  const { texts } = parse(await helmTemplate([common, values], { chart, flags }));
  return Object.entries(files).map(([path, { templates, note = '' }]) => {
    const comment = `Rendered from ../helm by \`npm run manifests\`, which overwrites edits.\n${note}`.trim();
    const documents = templates.map((name) => texts[name].trim().replace(/^---\n/, ''));
    return [`envoy/${path}`, `${comment.replace(/^/gm, '# ')}\n\n${documents.join('\n---\n')}\n`];
  });
}

/** The text of each, by its path. */
export async function generatedFiles(): Promise<Map<string, string>> {
  const { values, renderings } = parse(read('envoy/helm/kustomize.yaml'));
  const rendered = await Promise.all(renderings.map((rendering: Rendering) => render(values, rendering)));
  return new Map([...chartFiles(), ...rendered.flat()]);
}

/** Helm reads nothing outside a chart's folder, and npm packs no symbolic link, so the monitoring files are copied. */
export function chartFiles(): [string, string][] {
  return [
    ['envoy/helm/cachew/values.schema.json', `${JSON.stringify(valuesSchema(), undefined, 2)}\n`],
    ['envoy/helm/cachew/files/alerts.yaml', read('envoy/monitoring/alerts.yaml')],
    ['envoy/helm/cachew/files/dashboard.json', read('envoy/monitoring/dashboard.json')],
  ];
}
