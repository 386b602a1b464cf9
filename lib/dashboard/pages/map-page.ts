import type { ApplicationEventMulticaster } from '../../multicaster/application-event-multicaster.js';
import { groupBy } from '../../support/group-by.js';
import { addressOf } from '../http/query.js';
import { html } from '../view/html.js';
import type { Page } from '../view/layout.js';
import { emptyState } from '../view/parts.js';
import { type Branch, drawTree } from '../view/tree-drawing.js';
import type { Visit } from '../visit.js';

type Described = ReturnType<ApplicationEventMulticaster['describeListeners']>[number]['listeners'][number];

interface Hearing extends Branch {
  readonly event: string;
}

export async function mapPage({ admin, multicaster }: Visit): Promise<Page> {
  const here = multicaster
    .describeListeners()
    .flatMap(({ event, listeners }) => listeners.map((listener) => hearingHere(event, listener)));
  const idsHere = new Set(here.map(({ name }) => name));
  const elsewhere = (await admin.listeners())
    .filter(({ listenerId }) => !idsHere.has(listenerId))
    .flatMap(({ listenerId, hears }) => hears.map((event) => hearingElsewhere(event, listenerId)));

  const trees = [...groupBy([...here, ...elsewhere], ({ event }) => event)]
    .sort(([a], [b]) => a.localeCompare(b, 'en'))
    .map(([event, branches]) => html`<div class="card">${drawTree(event, branches)}</div>`);
  const body = html`<p class="intro">
      Each event with its listeners, in the order of delivery. Those on a dashed line run after the publish.
    </p>
    <div class="map">${trees}</div>`;
  return { title: 'Map', section: 'map', body: trees.length > 0 ? body : NO_LISTENERS };
}

const NO_LISTENERS = emptyState(
  'No listener yet',
  html`Put <code>@OnApplicationEvent(OrderPlaced)</code> on a method of a provider.`,
);

function hearingHere(event: string, { id, durable, async, phase, conditional }: Described): Hearing {
  const isInLine = !durable && !async && !phase;
  const traits = [
    isInLine && 'in line',
    durable && 'durable',
    async && 'async',
    phase?.toLowerCase().replace('_', ' '),
    conditional && 'conditional',
  ];
  return {
    event,
    name: id,
    note: traits.filter(Boolean).join(' · '),
    isDashed: !isInLine,
    address: durable ? addressOf('events', { listenerId: id }) : undefined,
  };
}

function hearingElsewhere(event: string, listenerId: string): Hearing {
  const address = addressOf('events', { listenerId });
  return { event, name: listenerId, note: 'durable · not on this instance', isDashed: true, address };
}
