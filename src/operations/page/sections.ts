import { formatCount } from '../../base/format.ts';
import type { Example, Problem, StatusQuery } from '../status-report.ts';
import type { Headline } from '../view/headlines.ts';
import { type Cell, type Column, NOTHING, type Table } from '../view/table.ts';
import { type Html, html } from './html.ts';

/** Every view is `/admin` with another query, so links also hold behind a proxy that adds a prefix. */
export function linkTo({ range, repository, search }: StatusQuery): string {
  const given = Object.entries({ range, repository, search }).filter(
    (pair): pair is [string, string] => pair[1] !== undefined,
  );
  return `?${new URLSearchParams(given)}`;
}

export function problemNotice({ severity, text, search }: Problem, { range }: StatusQuery): Html {
  const link = search !== undefined && html`. <a href="${linkTo({ range, search })}">Show them</a>`;
  return html`<p class="notice ${severity}" role="alert">${text}${link}</p>`;
}

export function tiles(headlines: readonly Headline[]): Html | false {
  const each = headlines.map(
    ({ label, value, note, tone = '' }) =>
      html`<div><dt>${label}</dt><dd class="value ${tone}">${value}</dd><dd class="note">${note}</dd></div>`,
  );
  return each.length > 0 && html`<dl id="headlines">${each}</dl>`;
}

export function examplesSection(title: string, examples: readonly Example[]): Html {
  const each = examples.map(
    ({ title, lines }) => html`<p>${title}:</p>${lines.map((line) => html`<pre>${line}</pre>`)}`,
  );
  return html`<section id="examples"><h2>${title}</h2>${each}</section>`;
}

function cellOf({ text, detail, tone, link }: Cell, { heading, kind }: Column, { range }: StatusQuery): Html {
  const shown = link
    ? html`<a href="${linkTo({ range, ...link })}">${text}</a>`
    : html`<span class="${tone ?? ''}">${text}</span>`;
  return html`<td class="${kind}${text === NOTHING && !detail && ' blank'}" data-label="${heading}">${shown}${!!detail && html`<small>${detail}</small>`}</td>`;
}

export function tableSection(
  { id, title, whenEmpty = '', narrow, columns, rows, omittedRows }: Table,
  query: StatusQuery,
): Html {
  if (rows.length === 0) return html`<section id="${id}"><h2>${title}</h2><p class="note">${whenEmpty}</p></section>`;
  const head = columns.map(({ heading, kind }) => html`<th scope="col" class="${kind}">${heading}</th>`);
  const body = rows.map(
    (row) => html`<tr>${row.map((cell, index) => cellOf(cell, columns[index] as Column, query))}</tr>`,
  );
  const more = omittedRows > 0 && html`<p class="note">${formatCount(omittedRows)} more are in the JSON.</p>`;
  return html`<section id="${id}" class="${narrow ? 'narrow' : ''}"><h2>${title}</h2>
    <div class="scroll"><table><thead><tr>${head}</tr></thead><tbody>${body}</tbody></table></div>${more}</section>`;
}

export function searchForm({ range, repository, search = '' }: StatusQuery): Html {
  return html`<form role="search"><input type="hidden" name="range" value="${range}">
    ${repository !== undefined && html`<input type="hidden" name="repository" value="${repository}">`}
    <input type="search" name="search" value="${search}" aria-label="Search recent requests"
      placeholder="${repository === undefined ? 'Repository, client or request id' : 'Client, request id or cause'}"></form>`;
}

export function purgeSection({ repository = '' }: StatusQuery): Html {
  // A name is decoded, and a purge takes a URL, in which a star is a pattern.
  const url = repository.replace(/[\s%?#]/g, encodeURIComponent).replaceAll('*', '%2A');
  return html`<section id="purge"><h2>Purge</h2>
    <form id="purge-form"><input name="url" value="${url}" required autocomplete="off" autocapitalize="off" spellcheck="false"
      aria-label="What to purge" placeholder="github.com/acme/app, or github.com/acme/*"><button>Preview</button></form>
    <output id="purge-outcome"></output><button id="purge-confirm" hidden></button></section>`;
}
