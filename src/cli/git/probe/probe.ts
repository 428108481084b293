import { formatCount, formatDuration } from '../../../base/format.ts';
import { printable } from '../../../base/text.ts';
import { formatBytes } from '../../../base/units.ts';
import { columns, type OutputOptions, printJson } from '../../admin/output.ts';
import { GitHttp } from '../transport/http.ts';
import { RepositoryHttp } from '../transport/repository.ts';
import { type Discovery, discover } from './discovery.ts';
import { probeFailure, type Timing } from './exchange.ts';
import { type PackReport, probePack, type Shape } from './pack.ts';

export interface ProbeOptions extends OutputOptions, Shape {
  readonly protocol: string;
  /** `authorization` came from the command line, and not from the environment. */
  readonly typedAuthorization: boolean;
}

interface ProbeReport {
  readonly url: string;
  readonly discovery: Discovery;
  readonly pack: PackReport | null;
  readonly totalMs: number;
}

const FILTER = /^[!-~]{1,1000}$/;

const time = (ms: number | null): string => (ms === null ? '–' : formatDuration(ms));

function requestRow(name: string, timing: Timing | null): string[][] {
  if (!timing) return [];
  const { headersMs, firstPacketMs, totalMs, packets, bytes, largestPacketBytes, cacheStatus } = timing;
  const sizes = [formatCount(packets), formatBytes(bytes), formatBytes(largestPacketBytes)];
  return [[name, time(headersMs), time(firstPacketMs), time(totalMs), ...sizes, cacheStatus ?? '–']];
}

function packLines(pack: PackReport | null): string[] {
  if (!pack) return ['Pack: none, since the repository is empty'];
  const bands = Object.entries(pack.bands).map(([name, band]) => [
    name,
    time(band.firstPacketMs),
    formatCount(band.packets),
    formatBytes(band.bytes),
  ]);
  return [
    `Pack: ${formatCount(pack.objects)} objects for ${formatCount(pack.wants)} wants, checksum good`,
    ...columns([['Band', 'First packet', 'Packets', 'Bytes'], ...bands], (index) => index > 0),
  ];
}

function describe({ url, discovery, pack, totalMs }: ProbeReport): string {
  const requests = [
    ['Request', 'Headers', 'First packet', 'End', 'Packets', 'Bytes', 'Largest packet', 'Cache-Status'],
    ...requestRow('info/refs', discovery.advertisement),
    ...requestRow('ls-refs', discovery.listing),
    ...requestRow('fetch', pack),
  ];
  return [
    `${url} in ${time(totalMs)}`,
    ...columns(requests, (index) => index > 0 && index < 7),
    '',
    `Discovery: ${formatCount(discovery.refs)} refs, protocol version ${discovery.protocol}`,
    `  ${printable(discovery.capabilities.join(', '))}`,
    '',
    ...packLines(pack),
  ].join('\n');
}

export async function probe(target: string, options: ProbeOptions): Promise<void> {
  if (options.filter !== undefined && !FILTER.test(options.filter))
    throw probeFailure('--filter must be a filter such as blob:none');
  // The variable holds a secret for the cache, and the URL may be an origin's.
  const onCache =
    URL.canParse(target) && URL.canParse(options.url) && new URL(target).origin === new URL(options.url).origin;
  const authorization = onCache || options.typedAuthorization ? options.authorization : undefined;
  const http = new RepositoryHttp(await GitHttp.to(target, { authorization }));
  const startedAt = performance.now();
  const discovered = await discover(http, options.protocol === '2' ? 2 : 0);
  const pack = await probePack(http, discovered, options);
  const totalMs = Math.round(performance.now() - startedAt);
  const report = { url: http.http.url, discovery: discovered.discovery, pack, totalMs };
  if (options.json) printJson(report);
  else console.log(describe(report));
}
