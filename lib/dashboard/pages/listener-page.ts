import { UnknownListenerError } from '../../durable/admin/admin-errors.js';
import type { KnownListener, ListenerStatus, RunningInstance } from '../../durable/store/delivery-admin.js';
import type { ErrorGroup } from '../../durable/stored-events.js';
import { isObject } from '../../support/check-options.js';
import { addressOf } from '../http/query.js';
import { activitySection, DAY } from '../sections/activity.js';
import { tiles } from '../sections/counts.js';
import { groupCard } from '../sections/error-groups.js';
import { groupsSection } from '../sections/groups.js';
import { keptSection } from '../sections/kept.js';
import { scheduleSections } from '../sections/next-tick.js';
import { holdCallouts, POSTPONING, troubleBadges } from '../sections/troubles.js';
import { linkButton, pauseButton } from '../view/buttons.js';
import { counted, cut, errorText, formatDuration } from '../view/format.js';
import { type Content, type Html, html } from '../view/html.js';
import type { Page } from '../view/layout.js';
import { badge, type Column, exactTime, facts, hint, section, shortId, table, time } from '../view/parts.js';
import type { Visit } from '../visit.js';

const MOST_GROUPS = 5;

export async function listenerPage({ admin, query, mayAct }: Visit): Promise<Page> {
  const listenerId = query.required('listenerId');
  const [statuses, listeners, day, groups, instances, kept] = await Promise.all([
    admin.status(),
    admin.listeners(),
    admin.activity({ listenerId, minutes: DAY }),
    admin.errorGroups({ listenerId }),
    admin.instances(listenerId),
    keptSection(admin, { listenerId }),
  ]);
  const status = statuses.find((each) => each.listenerId === listenerId);
  const listener = listeners.find((each) => each.listenerId === listenerId);
  if (!status || !listener) throw new UnknownListenerError('listener', listenerId);

  const back = mayAct && addressOf('listener', { listenerId });
  return {
    title: cut(listenerId),
    menu: 'listeners',
    tools: [
      linkButton(addressOf('events', { listenerId }), 'See its deliveries'),
      back && pauseButton(listenerId, status.paused, back),
    ],
    body: [
      html`<p class="intro">
        ${troubleBadges(status)} ${lagOf(status)} ${POSTPONING.affects(status) && POSTPONING.explain(status)}
      </p>`,
      holdCallouts([status], false),
      tiles([status], { listenerId }),
      await scheduleSections(admin, listener, back),
      activitySection(day),
      await groupsSection(admin, listener),
      groups.length > 0 && errorsSection(listenerId, groups, back),
      section('Options', optionsOf(listener)),
      section('Instances', instancesTable(instances)),
      kept ??
        section(
          'Delivered',
          hint(html`None is kept. The option <code>keepSeconds</code> keeps their records.`),
        ),
    ],
  };
}

function lagOf({ oldestPendingSeconds }: ListenerStatus): string {
  if (oldestPendingSeconds < 1) return 'It has no lag.';
  return `Its oldest delivery has waited ${formatDuration(oldestPendingSeconds)}.`;
}

function errorsSection(listenerId: string, groups: readonly ErrorGroup[], back: string | false): Html {
  const cards = groups.slice(0, MOST_GROUPS).map((group) => groupCard(group, {}, back));
  const all = html`<a href="${addressOf('errors', { listenerId })}"
    >See all ${counted(groups.length, 'group')}</a
  >`;
  return section('Errors', html`<div class="stack">${cards}</div>`, groups.length > MOST_GROUPS && all);
}

function optionsOf({ hears, options }: KnownListener): Html {
  const entries = flatten(options).map(([name, value]): [string, Html] => [
    name,
    html`<code>${value}</code>`,
  ]);
  const heard = hears.length > 0 && html`<code>${hears.join(', ')}</code>`;
  return html`<div class="card padded">${facts({ Hears: heard, ...Object.fromEntries(entries) })}</div>`;
}

/** `{ rateLimit: { limit: 3 } }` becomes `rateLimit.limit` and `3`. */
function flatten(options: object, prefix = ''): [name: string, value: string][] {
  return Object.entries(options).flatMap(([name, value]: [string, unknown]): [string, string][] => {
    if (value === undefined) return [];
    if (isObject(value)) return flatten(value, `${prefix}${name}.`);
    return [[prefix + name, typeof value === 'string' ? value : JSON.stringify(value)]];
  });
}

const INSTANCE_COLUMNS: Column<RunningInstance>[] = [
  {
    title: 'Host',
    kind: 'lead',
    cell: ({ host, id }) => html`<div class="name">${host} <span class="id hint">${shortId(id)}</span></div>`,
  },
  { title: 'Started', cell: ({ startedAt }) => exactTime(startedAt) },
  { title: 'Last seen', cell: ({ seenAt }) => time(seenAt) },
  { title: 'Role', kind: 'text', cell: roleOf },
];

function instancesTable(instances: readonly RunningInstance[]): Html {
  if (instances.length === 0) return hint('No running instance has it.');
  return table(INSTANCE_COLUMNS, instances, ({ id }) => id);
}

function roleOf({ isWorker, obstacle }: RunningInstance): Content {
  if (obstacle !== undefined) return html`${badge('Held back', 'bad')} ${errorText(obstacle, 1000)}`;
  return isWorker ? 'Runs it' : html`Left out by <code>workers</code>`;
}
