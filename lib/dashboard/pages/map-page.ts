import type { ListenerStatus } from '../../durable/store/delivery-admin.js';
import { EventMap, type Hearing, type LocalListener, type MappedEvent } from '../event-map.js';
import { holdsOf, troubleBadges } from '../sections/troubles.js';
import { pauseButton } from '../view/buttons.js';
import { type Html, html } from '../view/html.js';
import type { Page } from '../view/layout.js';
import { emptyState, hint, listenerLink } from '../view/parts.js';
import type { Visit } from '../visit.js';

export async function mapPage({ admin, multicaster, mayAct }: Visit): Promise<Page> {
  const [stored, statuses] = await Promise.all([admin.listeners(), admin.status()]);
  const statusById = new Map(statuses.map((status) => [status.listenerId, status]));
  const events = new EventMap(multicaster.describeListeners(), stored, admin.lineages()).events();
  const retired = stored
    .filter(({ hears }) => hears.length === 0)
    .map(({ listenerId }) => ({ id: listenerId }));
  if (retired.length > 0) events.push({ name: '(no event any more)', hearings: retired });

  const trees = events.map((event) =>
    tree(event, (hearing) => branch(hearing, statusById.get(hearing.id), mayAct)),
  );
  const body = html`<p class="intro">
      Each event with its listeners. Those of this instance come first, in their order. Those on a dashed line
      run after the publish.
    </p>
    <div class="map">${trees}</div>`;
  return { title: 'Map', menu: 'map', body: trees.length > 0 ? body : NO_LISTENERS };
}

const NO_LISTENERS = emptyState(
  'No listener yet',
  html`Put <code>@OnApplicationEvent(OrderPlaced)</code> on a method of a provider.`,
);

/** One tree for each event, since in one graph of hundreds of listeners no line could be followed. */
function tree({ name, className, hearings }: MappedEvent, draw: (hearing: Hearing) => Html): Html {
  return html`<article class="card" data-key="${name}">
    <h2>${name} ${className && html`<small>class ${className}</small>`}</h2>
    <ol>
      ${hearings.map(draw)}
    </ol>
  </article>`;
}

/** Only a durable listener has a status. */
function branch(hearing: Hearing, status: ListenerStatus | undefined, mayAct: boolean): Html {
  const { id, local } = hearing;
  const isInLine = local !== undefined && runsInLine(local);
  return html`<li class="${!isInLine && 'later'}" data-key="${id}">
    <div class="box">
      <div class="name">${status ? [listenerLink(id), troubleBadges(status)] : id}</div>
      ${hint(describe(hearing))} ${status && holdsOf(status).map(({ explain }) => hint(explain(status)))}
      ${mayAct && status?.paused && pauseButton(id, true, 'map')}
    </div>
  </li>`;
}

function describe({ local, schedule }: Hearing): string {
  if (schedule?.expression === false) return 'schedules from data';
  if (schedule) return `schedule ${schedule.expression} · ${schedule.timeZone}`;
  return local ? traitsOf(local) : 'durable · not on this instance';
}

function runsInLine({ durable, async, phase }: LocalListener): boolean {
  return !durable && !async && !phase;
}

function traitsOf(listener: LocalListener): string {
  const { durable, async, phase, conditional } = listener;
  const traits = [
    runsInLine(listener) && 'in line',
    durable && 'durable',
    async && 'async',
    phase?.toLowerCase().replace('_', ' '),
    conditional && 'conditional',
  ];
  return traits.filter(Boolean).join(' · ');
}
