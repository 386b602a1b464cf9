import type { ActivityMinute } from '../../durable/records.js';
import { counted, formatNumber } from '../view/format.js';
import { type Bar, largeGraph, smallGraph } from '../view/graph.js';
import { type Content, type Html, html } from '../view/html.js';
import { exactTime, hint, section } from '../view/parts.js';

export const HOUR = 60;
export const DAY = 24 * HOUR;
const MINUTES_IN_A_BAR_OF_THE_DAY = 15;

export function hourAtAGlance(hour: readonly ActivityMinute[]): Content {
  const { delivered, errors } = sumOf(hour);
  return delivered + errors > 0 && smallGraph(hour, `Last hour: ${describe(hour)}`);
}

export function activitySection(day: readonly ActivityMinute[]): Html {
  const hour = day.slice(-HOUR);
  return section(
    'Activity',
    html`${startOfOutage(day)}
      <div class="graphs">
        ${figure('Last hour', hour, hour, 'a minute')}
        ${figure('Last day', day, barsOfTheDay(day), `in ${MINUTES_IN_A_BAR_OF_THE_DAY} minutes`)}
      </div>`,
    hint('On all instances. Times are in UTC.'),
  );
}

function figure(
  title: string,
  minutes: readonly ActivityMinute[],
  bars: readonly Bar[],
  period: string,
): Html {
  const figures = describe(minutes);
  return html`<figure class="card padded">
    <figcaption><strong>${title}</strong> <span class="hint">${figures}</span></figcaption>
    ${largeGraph(bars, `${title}: ${figures}`, period)}
  </figure>`;
}

/** An outage is the minutes in which most attempts failed, up to now. Its start is known only after a minute that went well. */
function startOfOutage(day: readonly ActivityMinute[]): Content {
  const busy = day.filter(({ delivered, errors }) => delivered + errors > 0);
  const lastGood = busy.findLastIndex(({ delivered, errors }) => delivered >= errors);
  const firstBad = lastGood === -1 ? undefined : busy[lastGood + 1];
  return firstBad && html`<p>Most attempts have failed since about ${exactTime(firstBad.at)}</p>`;
}

function barsOfTheDay(day: readonly ActivityMinute[]): Bar[] {
  const size = MINUTES_IN_A_BAR_OF_THE_DAY;
  return Array.from({ length: Math.ceil(day.length / size) }, (_, index) => {
    const minutes = day.slice(index * size, (index + 1) * size);
    return { at: minutes[0]!.at, ...sumOf(minutes) };
  });
}

function describe(minutes: readonly ActivityMinute[]): string {
  const { delivered, errors } = sumOf(minutes);
  const counts = `${formatNumber(delivered)} delivered, ${counted(errors, 'error')}`;
  if (delivered + errors === 0) return counts;
  const totalMs = minutes.reduce((sum, each) => sum + each.meanMs * (each.delivered + each.errors), 0);
  return `${counts}, ${formatNumber(Math.round(totalMs / (delivered + errors)))} ms an attempt`;
}

function sumOf(minutes: readonly ActivityMinute[]): Omit<Bar, 'at'> {
  return {
    delivered: minutes.reduce((sum, { delivered }) => sum + delivered, 0),
    errors: minutes.reduce((sum, { errors }) => sum + errors, 0),
  };
}
