import { counted, formatClock, formatNumber } from './format.js';
import { type Html, html } from './html.js';

/** The attempts of a minute, or of several. */
export interface Bar {
  readonly at: Date;
  readonly delivered: number;
  readonly errors: number;
}

// The browser stretches these units to the room that there is, so all text stays outside the drawing.
const STEP = 10;
const BAR_WIDTH = 8;
const ABOVE = 60;
const BELOW = 40;

/** For a row of a table. */
export function smallGraph(bars: readonly Bar[], label: string): Html {
  return draw(bars, label, []);
}

/** `period` is that of one bar, such as "a minute". */
export function largeGraph(bars: readonly Bar[], label: string, period: string): Html {
  const tips = bars.map(
    ({ at, delivered, errors }, index) =>
      html`<rect x="${index * STEP}" y="${-ABOVE}" width="${STEP}" height="${ABOVE + BELOW}">
        <title>
          ${formatClock(at)} UTC: ${formatNumber(delivered)} delivered, ${counted(errors, 'error')}
        </title>
      </rect>`,
  );
  const quarters = [0, 1, 2, 3].map((quarter) => bars[Math.floor((bars.length * quarter) / 4)]!);
  return html`<div class="plot">
    <p class="hint">▲ Delivered, at most ${formatNumber(peakOf(bars, 'delivered'))} ${period}</p>
    ${draw(bars, label, tips)}
    <p class="hint">▼ Errors, at most ${formatNumber(peakOf(bars, 'errors'))} ${period}</p>
    <p class="axis hint">${quarters.map(({ at }) => html`<span>${formatClock(at)}</span>`)}</p>
  </div>`;
}

/** Successes stand on a line and errors hang from it, on one scale, so that no colour is needed to tell them apart. */
function draw(bars: readonly Bar[], label: string, tips: readonly Html[]): Html {
  const width = bars.length * STEP;
  const perUnit = Math.max(peakOf(bars, 'delivered') / ABOVE, peakOf(bars, 'errors') / BELOW);
  const pathOf = (kind: 'delivered' | 'errors', direction: 1 | -1): string[] =>
    bars.map(({ [kind]: count }, index) => {
      if (count === 0) return '';
      const height = Number((count / perUnit).toFixed(2));
      return `M${index * STEP} 0v${direction * height}h${BAR_WIDTH}V0`;
    });
  // Beside thousands of successes the bar of one error is too low to see, so the line is marked there.
  const marks = bars.map(({ errors }, index) => errors > 0 && `M${index * STEP} 0h${BAR_WIDTH}`);
  return html`<svg
    viewBox="0 ${-ABOVE} ${width} ${ABOVE + BELOW}"
    preserveAspectRatio="none"
    role="img"
    aria-label="${label}"
  >
    <path class="delivered" d="${pathOf('delivered', -1)}" />
    <path class="errors" d="${pathOf('errors', 1)}" />
    <path class="line" d="M0 0H${width}" />
    <path class="marks" d="${marks}" />
    ${tips}
  </svg>`;
}

function peakOf(bars: readonly Bar[], kind: 'delivered' | 'errors'): number {
  return Math.max(0, ...bars.map((bar) => bar[kind]));
}
