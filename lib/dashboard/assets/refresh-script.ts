/** Runs in the browser. It is text and not a file, so that it is in every bundle. All else works without it. */
export const REFRESH_SCRIPT = `'use strict';
const content = document.getElementById('content');
const problem = document.getElementById('refresh-problem');
const toggle = document.getElementById('refresh-switch');
let isPressing = false;

// A link is known by where it leads, and a button by whom it pauses or resumes.
const controlsIn = (parent) => [...parent.querySelectorAll('a, button')];
const keyOf = (control) => (control.form ? new URL(control.form.action).search : control.href);
const isBusy = () => isPressing || !getSelection().isCollapsed;

function replaceContent(fresh) {
  const focused = content.contains(document.activeElement) ? document.activeElement : undefined;
  // Rows change places as trouble comes and goes. That under the pointer, or else the first in view, stays put.
  const rows = [...content.querySelectorAll('tbody tr')];
  const row = rows.find((each) => each.matches(':hover')) ?? rows.find((each) => each.getBoundingClientRect().top >= 0);
  const anchor = row?.querySelector('a');
  const top = anchor?.getBoundingClientRect().top;
  const wasScrolled = scrollY > 0;

  content.replaceChildren(...fresh.childNodes);

  const twinOf = (old) => old && controlsIn(content).find((each) => keyOf(each) === keyOf(old));
  twinOf(focused)?.focus({ preventScroll: true });
  const twin = twinOf(anchor);
  if (twin && wasScrolled) scrollBy(0, twin.getBoundingClientRect().top - top);
}

async function refresh() {
  const response = await fetch('listeners', { signal: AbortSignal.timeout(30000) });
  const page = new DOMParser().parseFromString(await response.text(), 'text/html');
  if (response.status === 503) throw new Error('the store is not answering');
  if (!response.ok || !page.getElementById('refresh')) throw new Error('reload the page');
  if (!isBusy()) replaceContent(page.getElementById('content'));
}

async function tick() {
  try {
    if (toggle.checked && !document.hidden) {
      await refresh();
      problem.textContent = '';
    }
  } catch (error) {
    problem.textContent = 'Out of date: ' + (error.name === 'Error' ? error.message : 'the app is not answering');
  }
  setTimeout(tick, 5000);
}

addEventListener('pointerdown', (event) => (isPressing = event.button === 0));
addEventListener('pointerup', () => (isPressing = false));
addEventListener('pointercancel', () => (isPressing = false));
document.getElementById('refresh').hidden = false;
setTimeout(tick, 5000);
`;
