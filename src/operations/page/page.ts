/** The service's pages. They load nothing from anywhere, and their Content-Security-Policy holds them to that. */
import { hash } from 'node:crypto';
import type { Reply } from '../../base/http.ts';
import { MINUTE_MS, SECOND_MS } from '../../base/units.ts';
import { RANGES, type Range } from '../../telemetry/history.ts';
import type { Example, StatusReport } from '../status-report.ts';
import { headlines, overallState, summary } from '../view/headlines.ts';
import { tables } from '../view/tables.ts';
import { charts } from './charts.ts';
import { Html, html } from './html.ts';
import { SCRIPT } from './script.ts';
import { examplesSection, linkTo, problemNotice, purgeSection, searchForm, tableSection, tiles } from './sections.ts';
import { STYLE } from './style.ts';

/** Each refresh has every replica add up the range, so the long ones are slower. */
const REFRESH_MS: Readonly<Record<Range, number>> = { '1h': 5 * SECOND_MS, '24h': 15 * SECOND_MS, '7d': MINUTE_MS };
const HEADERS = {
  'content-type': 'text/html; charset=utf-8',
  'content-security-policy': [
    "default-src 'none'",
    `style-src 'sha256-${hash('sha256', STYLE, 'base64')}'`,
    `script-src 'sha256-${hash('sha256', SCRIPT, 'base64')}'`,
    "connect-src 'self'",
    'img-src data:',
    "base-uri 'none'",
    "form-action 'self'",
    "frame-ancestors 'none'",
  ].join('; '),
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'same-origin',
  'cache-control': 'no-store',
};

function pageReply(title: string, body: Html): Reply {
  // The empty icon keeps a browser from asking for /favicon.ico, which would count as a client's request.
  const page = html`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title}</title>
<link rel="icon" href="data:,">
<style>${new Html(STYLE)}</style>
</head>
${body}
</html>
`;
  return { status: 200, headers: HEADERS, body: Buffer.from(page.markup) };
}

export function homePage(origins: readonly string[], examples: readonly Example[]): Reply {
  return pageReply(
    'cachew',
    html`<body>
<header><h1>cachew</h1><p>A cache for ${origins.join(', ') || 'CI'}</p><nav><a href="admin">Status</a></nav></header>
<main>${examplesSection('Get started', examples)}</main>
</body>`,
  );
}

/** The parts that a refresh renews. Each has an id, by which the script matches the old with the new. */
function liveParts(report: StatusReport): (Html | false)[] {
  const { repository, search, observing, examples, totals } = report;
  const notices = [
    ...report.problems.map((problem) => problemNotice(problem, report)),
    ...(observing.length > 0
      ? [
          html`<p class="notice">Observing ${observing.join(', ')}: every request is forwarded, and nothing is kept.</p>`,
        ]
      : []),
  ];
  const sections = tables(report).map((table) => ({ id: table.id, markup: tableSection(table, report) }));
  const marked = (origins: boolean): Html[] =>
    sections.filter(({ id }) => (id === 'origins') === origins).map(({ markup }) => markup);
  return [
    notices.length > 0 && html`<div id="problems">${notices}</div>`,
    repository !== undefined &&
      html`<h2 id="subject"><a href="${linkTo({ range: report.range })}">All</a> / ${repository}</h2>`,
    examples.length > 0 ? examplesSection(`No requests in this range`, examples) : tiles(headlines(report)),
    ...marked(true),
    totals.requests > 0 && search === undefined && html`<div id="charts">${charts(report)}</div>`,
    ...marked(false),
  ];
}

export function statusPage(report: StatusReport): Reply {
  const { range, generatedAtMs } = report;
  const state = overallState(report);
  const ranges = (Object.keys(RANGES) as Range[]).map(
    (each) =>
      html`<a href="${linkTo({ ...report, range: each })}" ${each === range && html`aria-current="page"`}>${each}</a>`,
  );
  return pageReply(
    `${state.text} · cachew`,
    html`<body data-refresh-ms="${REFRESH_MS[range]}">
<header>
<h1><a href="${linkTo({ range })}">cachew</a></h1>
<span id="state" class="state ${state.tone}" data-live>${state.text}</span>
<p id="summary" data-live>${summary(report)}</p>
${searchForm(report)}
<nav aria-label="Time range">${ranges}</nav>
</header>
<p id="offline" class="notice error" role="alert" hidden></p>
<main id="live" data-live>${liveParts(report)}</main>
${report.search === undefined && purgeSection(report)}
<footer>As of <span id="as-of" data-live>${new Date(generatedAtMs).toISOString().slice(0, 19).replace('T', ' ')} UTC</span>.
All times are in UTC.</footer>
<script type="module">${new Html(SCRIPT)}</script>
</body>`,
  );
}
