// These run in the browser. They are text and not files, so that they are in every bundle. A page works without them.

/** One click is one action, and takes what the visitor sees. */
const ACTING = `
let isSending = false;
let bannerTimer;

// The second half of a double click may land on the next page, where another button has come under the pointer.
addEventListener('click', (event) => {
  if (event.detail > 1 && event.target.closest('main :is(a, button):not(nav *)')) event.preventDefault();
});

addEventListener('submit', (event) => {
  if (event.target.method !== 'post') return;
  if (isSending) return event.preventDefault();
  isSending = true;
  document.body.classList.add('sending');
  setTimeout(stopWaiting, 3000);
});

// The page is still here, so the action is slow or the visitor has stopped it. Not every browser tells which.
function stopWaiting() {
  isSending = false;
  document.body.classList.remove('sending');
  byId('unanswered').textContent = 'Your last action has had no answer so far. It may still be carried out.';
  clearTimeout(bannerTimer);
  bannerTimer = setTimeout(() => (byId('unanswered').textContent = ''), 60000);
}

addEventListener('input', ({ target }) => {
  if (!target.form?.matches('.filters')) return;
  const isEdited = (field) =>
    field.options
      ? field.value !== (field.querySelector('[selected]')?.value ?? '')
      : field.value !== field.defaultValue;
  document.body.classList.toggle('edited', [...target.form.querySelectorAll('input, select')].some(isEdited));
});

// After Back, a browser may show the page as it was left: with an old notice, and a form that was changed.
addEventListener('pageshow', (event) => {
  if (event.persisted) location.reload();
});
`;

/** Changes only what differs, so that the focus, the scroll position and what is unfolded stay. */
const PATCHING = `
const keyOf = (node) => node.nodeName + (node.dataset?.key ?? '');
const topOf = (part) => part.getBoundingClientRect().top;
/** The row or card under the pointer. It stays where it is, so that a click takes what the visitor aimed at. */
let aim;

function patch(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  if (old.hasAttribute('data-keep')) return;
  for (const { name } of [...old.attributes]) {
    if (name !== 'open' && !fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  patchChildren(old, fresh);
}

function patchChildren(old, fresh) {
  const before = [...old.childNodes];
  const unused = new Set(before);
  const children = [...fresh.childNodes].map((child) => {
    const twin = before.find((each) => unused.has(each) && keyOf(each) === keyOf(child));
    if (!twin) return child;
    unused.delete(twin);
    patch(twin, child);
    return twin;
  });
  if (aim?.parentNode === old) return holdOrder(old, children, unused);
  for (const child of unused) child.remove();
  children.forEach((child, index) => {
    if (old.childNodes[index] !== child) old.insertBefore(child, old.childNodes[index] ?? null);
  });
}

function holdOrder(list, children, gone) {
  for (const child of gone) {
    if (child === aim) child.classList.add('gone');
    else child.remove();
  }
  list.append(...children.filter((child) => child.parentNode !== list));
}

/** Scrolls by as much as the part has moved. Where the window cannot, the page is given the room. */
function putBack(part, top) {
  const shift = topOf(part) - top;
  if (Math.abs(shift) < 1) return;
  document.body.style.minHeight = scrollY + innerHeight + shift + 'px';
  scrollBy(0, shift);
  byId('main').style.marginTop = top - topOf(part) + 'px';
}

function patchInPlace(old, fresh) {
  const focused = document.activeElement;
  aim = matchMedia('(hover: hover)').matches ? old.querySelector(':is(tbody, .stack) > :hover') : null;
  const inView = [...old.querySelectorAll('[data-key]')].filter((part) => topOf(part) >= 0 && topOf(part) < innerHeight);
  const tops = new Map(inView.map((part) => [part, topOf(part)]));
  const topOfAim = aim && topOf(aim);
  const wasScrolled = scrollY > 0;

  document.body.style.minHeight = byId('main').style.marginTop = '';
  patch(old, fresh);

  if (focused !== document.activeElement) focused.focus({ preventScroll: true });
  if (aim?.isConnected) return putBack(aim, topOfAim);
  // By the middle one, since the window must not follow a row that has left for the top of its list.
  const shifts = inView.filter((part) => part.isConnected).map((part) => topOf(part) - tops.get(part));
  if (wasScrolled) scrollBy(0, shifts.sort((a, b) => a - b)[shifts.length >> 1] ?? 0);
}
`;

/** Keeps the page up to date, or says that it is not. */
const REFRESHING = `
let isPressing = false;
let isRefreshing = false;
let quickRefreshes = 0;
let timer;

/** Resolves with the reason if the page stays as it is. */
async function refresh() {
  if (!byId('refresh-switch').checked) return 'Refresh is off';
  const options = { headers: { 'X-Dashboard-Refresh': '1' }, signal: AbortSignal.timeout(15000) };
  const response = await fetch(location.href, options);
  const page = new DOMParser().parseFromString(await response.text(), 'text/html');
  const isOurs = page.getElementById('stale') !== null;
  if (byId('store-down')) return response.status < 500 ? location.reload() : undefined;
  if (response.status >= 500) return isOurs ? 'the store is not answering' : 'the app is not answering';
  if (!isOurs || !page.getElementById('refresh')) return 'reload the page';
  if (!getSelection().isCollapsed) return 'it waits while text is selected';
  if (isPressing || isSending) return undefined;
  patchInPlace(byId('content'), page.getElementById('content'));
  document.title = page.title;
}

async function tick() {
  if (isRefreshing || document.hidden) return;
  clearTimeout(timer);
  isRefreshing = true;
  const reason = await refresh().catch(() => 'the app is not answering');
  isRefreshing = false;
  const warning = reason ? 'Out of date: ' + reason + '. This is the state of ' + byId('content').dataset.time + '.' : '';
  if (byId('stale').textContent !== warning) byId('stale').textContent = warning;
  planTick();
}

function planTick() {
  timer = setTimeout(tick, quickRefreshes > 0 ? 1000 : 5000);
  quickRefreshes--;
}

addEventListener('DOMContentLoaded', () => {
  if (!byId('refresh')) return;
  byId('refresh').hidden = false;
  byId('refresh-switch').addEventListener('change', tick);
  document.addEventListener('visibilitychange', tick);
  addEventListener('pointerdown', (event) => (isPressing = event.button === 0 && event.target.closest('a, button') !== null));
  for (const end of ['pointerup', 'pointercancel', 'blur']) addEventListener(end, () => (isPressing = false));
  // After an action, the visitor waits for its effect.
  if (byId('notice')) quickRefreshes = 15;
  planTick();
});
`;

export const SCRIPT = `'use strict';
const byId = (id) => document.getElementById(id);
${ACTING}${PATCHING}${REFRESHING}`;
