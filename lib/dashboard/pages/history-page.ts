import { HISTORY_PARTS, isEmpty } from '../http/query.js';
import { filterForm, ID_FORM, withoutStraySpace } from '../sections/filter-form.js';
import { keptTable } from '../sections/kept.js';
import { openSection } from '../sections/open-deliveries.js';
import { Paging } from '../sections/paging.js';
import { counted } from '../view/format.js';
import { html } from '../view/html.js';
import type { Page } from '../view/layout.js';
import { emptyState } from '../view/parts.js';
import type { Visit } from '../visit.js';

export async function historyPage({ admin, query }: Visit): Promise<Page> {
  const filter = await withoutStraySpace(admin, query.filter(HISTORY_PARTS));
  const paging = new Paging('history', filter, query);
  const [found, total, form, open] = await Promise.all([
    admin.history({ ...filter, ...paging.range }),
    admin.countHistory(filter),
    filterForm(admin, 'history', filter),
    !isEmpty(filter) && openSection(admin, filter),
  ]);
  const list = [
    html`<p class="intro">${counted(total, 'kept delivery')}, newest first</p>`,
    keptTable(paging.shown(found)),
  ];
  return {
    title: 'History',
    menu: 'history',
    tools: ID_FORM,
    body: [form, found.length > 0 ? list : NOTHING_KEPT, paging.links(found), open],
  };
}

const NOTHING_KEPT = emptyState(
  'No kept delivery matches',
  html`A listener keeps the record of a finished delivery for as long as its option
    <code>keepSeconds</code> says.`,
);
