export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f4f6f8; --card: #fff; --line: #e1e5ea; --text: #18212b; --quiet: #5b6775; --link: #1d5bbf;
  --saved: #16896b; --origin: #e9b15c; --would: #5b8def; --failed: #cf3a30;
  --good: #0f7358; --warning: #8a5300; --warning-ground: #fdf1d8; --error: #b3261e; --error-ground: #fdecea;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #11161c; --card: #1a212a; --line: #2b3541; --text: #e6ebf0; --quiet: #98a5b3; --link: #8ab8ff;
    --saved: #35b894; --origin: #c8923f; --failed: #f2655a;
    --good: #4fd1ad; --warning: #f3c272; --warning-ground: #3a2d14; --error: #ffb4ab; --error-ground: #40201e;
  }
}
* { box-sizing: border-box; }
[hidden] { display: none !important; }
body {
  display: grid; grid-template-columns: minmax(0, 1fr); gap: 12px;
  margin: 0 auto; padding: 20px 24px 32px; max-width: 1320px;
  background: var(--page); color: var(--text); font: 14px/1.45 system-ui, sans-serif;
}
h1, h2, p, dl, dd { margin: 0; }
h1 { font-size: 22px; letter-spacing: -0.02em; }
h2 { font-size: 14px; overflow-wrap: anywhere; }
#subject { font-size: 18px; }
a { color: var(--link); text-decoration: none; }
a:hover, .notice a { text-decoration: underline; }
h1 a, nav a, .notice a { color: inherit; }
input, button { padding: 6px 12px; border: 1px solid var(--line); border-radius: 8px; background: var(--card); color: inherit; font: inherit; }
button { cursor: pointer; font-weight: 600; }
header { display: flex; flex-wrap: wrap; align-items: center; gap: 8px 14px; margin-bottom: 4px; }
header p { flex: 1 1 auto; }
header form { flex: 0 1 300px; }
header input { width: 100%; }
header p, footer, .legend, dt, th, .note, small, .plot { color: var(--quiet); }
.note, .legend, footer, th, small, .plot { font-size: 12px; }
.good { color: var(--good); }
.warning { color: var(--warning); }
.error { color: var(--error); }
td .good, td .warning, td .error { font-weight: 600; }
.state { padding: 2px 10px; border: 1px solid; border-radius: 12px; font-size: 12px; font-weight: 600; }
nav { display: flex; border: 1px solid var(--line); border-radius: 8px; overflow: hidden; }
nav a { padding: 6px 14px; background: var(--card); }
nav a[aria-current] { background: var(--text); color: var(--card); }

main { display: flex; flex-wrap: wrap; gap: 12px; }
main > * { flex: 1 1 100%; min-width: 0; }
main > .narrow { flex-basis: 520px; }
section, dl > div, .notice { padding: 14px 16px; border: 1px solid var(--line); border-radius: 10px; background: var(--card); }
#problems { display: grid; gap: 6px; }
.notice { padding: 9px 16px; overflow-wrap: anywhere; }
.notice.error, .notice.warning { border: 0; border-left: 4px solid; font-weight: 500; }
.notice.error, .state.error { background: var(--error-ground); }
.notice.warning, .state.warning { background: var(--warning-ground); }
#offline { position: sticky; top: 8px; z-index: 1; }
dl { display: grid; grid-template-columns: repeat(auto-fit, minmax(160px, 1fr)); gap: 12px; }
.value { font-size: clamp(20px, 5vw, 28px); white-space: nowrap; font-weight: 650; letter-spacing: -0.02em; }
#examples p { margin-top: 12px; }
pre, output { font: 13px/20px ui-monospace, monospace; white-space: pre-wrap; overflow-wrap: anywhere; }
pre { margin: 4px 0 0; padding: 8px 12px; border-radius: 8px; background: var(--page); user-select: all; }
#purge-form { display: flex; gap: 8px; margin-top: 8px; }
#purge-form input { flex: 1; min-width: 0; }
output { display: block; }
output:not(:empty), #purge-confirm { margin-top: 10px; }
#purge-confirm { border-color: var(--error); background: var(--error-ground); color: var(--error); }

#charts { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(320px, 100%), 1fr)); gap: 12px; }
.heading { display: flex; flex-wrap: wrap; align-items: baseline; justify-content: space-between; gap: 0 12px; }
.legend { display: flex; flex-wrap: wrap; gap: 0 10px; }
.legend i { display: inline-block; width: 9px; height: 9px; margin-right: 4px; border-radius: 2px; }
.plot { display: grid; grid-template-columns: auto minmax(0, 1fr); gap: 2px 8px; margin-top: 14px; }
.levels { display: flex; flex-direction: column; justify-content: space-between; margin: -9px 0; text-align: right; }
.times { display: grid; grid-column: 2; grid-auto-flow: column; grid-auto-columns: 1fr; }
svg {
  width: 100%; height: 120px; overflow: visible; border-bottom: 1px solid var(--line);
  background: linear-gradient(var(--line) 1px, transparent 0) 0 0 / 100% 50%;
}
svg g:hover { opacity: 0.7; }
.saved { fill: var(--saved); background: var(--saved); }
.origin { fill: var(--origin); background: var(--origin); }
.would { fill: var(--would); background: var(--would); }
.failed { fill: var(--failed); background: var(--failed); }

.scroll { margin-top: 6px; overflow-x: auto; }
table { width: 100%; border-collapse: collapse; }
th, td { padding: 5px 0 5px 20px; text-align: left; vertical-align: top; }
th:first-child, td:first-child { padding-left: 0; }
th { font-weight: 500; vertical-align: bottom; }
td { border-top: 1px solid var(--line); }
small { display: block; }
td.name { min-width: 150px; font: 13px/20px ui-monospace, monospace; overflow-wrap: anywhere; }
td.text { min-width: 130px; overflow-wrap: anywhere; }
.number { text-align: right; font-variant-numeric: tabular-nums; }
td.number, td.word > span { white-space: nowrap; }

/* Each row becomes a card, with its name on top and a label on each figure. */
@media (max-width: 860px) {
  body { padding: 12px 10px 24px; }
  header p { flex-basis: 45%; font-size: 12px; }
  .state { margin-right: 20%; }
  header form { flex-basis: 100%; order: 2; }
  nav { margin-left: auto; }
  nav a { padding: 6px 10px; }
  input { font-size: 16px; }
  section, dl > div { padding: 12px; }
  dl { gap: 8px; grid-template-columns: repeat(auto-fit, minmax(140px, 1fr)); }
  dl > div:last-child:nth-child(odd) { grid-column: 1 / -1; }
  thead { display: none; }
  table, tbody { display: block; }
  tr { display: grid; grid-template-columns: repeat(auto-fill, minmax(96px, 1fr)); gap: 4px 8px; padding: 9px 0; border-top: 1px solid var(--line); }
  td, td.name, td.text, td.number { min-width: 0; padding: 0; border: 0; text-align: left; white-space: normal; overflow-wrap: anywhere; }
  td.blank { display: none; }
  td.name, td.text { grid-column: 1 / -1; }
  td:not(.name)::before { content: attr(data-label); display: block; color: var(--quiet); font-size: 11px; }
  td[data-label=Result]::before, td[data-label=Meaning]::before, .narrow td.number::before { display: none; }
  .narrow tr { grid-template-columns: 1fr auto; gap: 0 8px; }
  .narrow td.name { grid-column: 1; }
}
`;
