/** What runs in the browser: the refresh in place, and the purge form. The page reads and searches without it. */
export const SCRIPT = `
const byId = (id) => document.getElementById(id);

/** Changes only what differs, so the scroll position, the focus and a selection stay. */
function update(shown, fresh) {
  if (shown.nodeName !== fresh.nodeName || shown.id !== fresh.id) return shown.replaceWith(fresh);
  if (shown.isEqualNode(fresh)) return;
  if (shown.nodeType === Node.TEXT_NODE) return void (shown.data = fresh.data);
  for (const name of shown.getAttributeNames()) if (!fresh.hasAttribute(name)) shown.removeAttribute(name);
  for (const { name, value } of fresh.attributes) shown.setAttribute(name, value);
  const children = [...fresh.childNodes];
  const ids = new Set(children.map(({ id }) => id));
  for (const child of [...shown.children]) if (child.id && !ids.has(child.id)) child.remove();
  children.forEach((child, index) => {
    const current = shown.childNodes[index];
    if (current && current.id === child.id) update(current, child);
    else shown.insertBefore(child, current ?? null);
  });
  while (shown.childNodes.length > children.length) shown.lastChild.remove();
}

let refreshing = false;
async function refresh() {
  // Rows move down as new ones come, which would change what is being copied.
  if (refreshing || document.hidden || String(getSelection()) && !document.activeElement.matches('input')) return;
  refreshing = true;
  let fault;
  try {
    const answer = await fetch(location.pathname + location.search, { signal: AbortSignal.timeout(15000) });
    if (!answer.ok) throw new Error('it answered ' + answer.status);
    const fresh = new DOMParser().parseFromString(await answer.text(), 'text/html');
    for (const part of document.querySelectorAll('[data-live]')) update(part, fresh.getElementById(part.id));
    document.title = fresh.title;
  } catch (error) {
    fault = error.message;
    Object.assign(byId('state'), { className: 'state error', textContent: 'No answer' });
    document.title = 'No answer · cachew';
  }
  byId('offline').hidden = !fault;
  byId('offline').textContent = 'The cache gives no status (' + fault + '). This is from ' + byId('as-of').textContent + '.';
  refreshing = false;
}
setInterval(refresh, document.body.dataset.refreshMs);
document.addEventListener('visibilitychange', refresh);

const form = byId('purge-form');
const [outcome, confirm] = [byId('purge-outcome'), byId('purge-confirm')];
const LISTED_NAMES = 50;
let previewed;

async function ask(route, url, describe) {
  confirm.hidden = true;
  outcome.textContent = 'Working…';
  try {
    const answer = await fetch(location.pathname.replace(/\\/$/, '') + route, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ url }),
    });
    outcome.textContent = answer.ok ? describe(await answer.json()) : await answer.text();
  } catch (error) {
    outcome.textContent = 'The cache gave no answer (' + error.message + '). Try again.';
  }
}

form?.addEventListener('input', () => (confirm.hidden = true));
form?.addEventListener('submit', (event) => {
  event.preventDefault();
  const url = form.elements.url.value.trim();
  ask('/purge/dry-run', url, ({ names, silent }) => {
    previewed = url;
    confirm.hidden = form.elements.url.value.trim() !== url;
    confirm.textContent = 'Purge ' + names.length + (names.length === 1 ? ' name' : ' names');
    const more = names.length > LISTED_NAMES ? ['and ' + (names.length - LISTED_NAMES) + ' more'] : [];
    const unheard = silent.map((name) => name + ' gave no answer, and may hold more.');
    return ['This would erase, from every tier of every replica:', ...names.slice(0, LISTED_NAMES), ...more, ...unheard].join('\\n');
  });
});
confirm?.addEventListener('click', () =>
  ask('/purge', previewed, ({ entries, confirmed, unconfirmed }) => {
    refresh();
    const unheard = unconfirmed.length > 0 ? '\\nNot confirmed by ' + unconfirmed.join(', ') + '. Repeat it when they are back.' : '';
    return 'Purged. Entries erased: ' + entries + '. Confirmed by ' + (confirmed.join(', ') || 'none') + '.' + unheard;
  }),
);
`;
