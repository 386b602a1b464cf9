import { cut } from './format.js';
import { type Html, html } from './html.js';

export interface Branch {
  readonly name: string;
  readonly note: string;
  readonly isDashed: boolean;
  readonly address?: string;
}

// As narrow as a phone. SVG does not wrap text, so names are cut to what fits in a font of fixed width.
const WIDTH = 330;
const ROOT_HEIGHT = 34;
const BRANCH_HEIGHT = 44;
const GAP = 10;
const TRUNK_X = 16;
const BRANCH_X = 44;
const ROOT_LETTERS = 38;
const BRANCH_LETTERS = 33;

/** One tree for each event, since in one graph of hundreds of listeners no line could be followed. */
export function drawTree(root: string, branches: readonly Branch[]): Html {
  const height = topOf(branches.length) - GAP + 1;
  return html`<svg viewBox="0 0 ${WIDTH} ${height}" role="group" aria-label="Listeners of ${cut(root)}">
    <g class="root">
      <title>${cut(root, 400)}</title>
      <rect width="${WIDTH}" height="${ROOT_HEIGHT}" rx="8" />
      <text x="12" y="22">${cut(root, ROOT_LETTERS)}</text>
    </g>
    ${branches.map(drawBranch)}
  </svg>`;
}

function drawBranch({ name, note, isDashed, address }: Branch, index: number): Html {
  const top = topOf(index);
  const middle = top + BRANCH_HEIGHT / 2;
  const trunkFrom = index === 0 ? ROOT_HEIGHT : middle - BRANCH_HEIGHT - GAP;
  const box = html`<title>${cut(name, 400)}</title>
    <rect x="${BRANCH_X}" y="${top}" width="${WIDTH - BRANCH_X - 1}" height="${BRANCH_HEIGHT}" rx="8" />
    <text x="${BRANCH_X + 12}" y="${top + 19}">${cut(name, BRANCH_LETTERS)}</text>
    <text class="note" x="${BRANCH_X + 12}" y="${top + 35}">${note}</text>`;
  return html`<path d="M${TRUNK_X} ${trunkFrom}V${middle}" />
    <path class="${isDashed && 'dashed'}" d="M${TRUNK_X} ${middle}H${BRANCH_X - 2}" />
    <path d="M${BRANCH_X - 7} ${middle - 4}l5 4l-5 4" />
    ${address ? html`<a href="${address}">${box}</a>` : html`<g>${box}</g>`}`;
}

function topOf(index: number): number {
  return ROOT_HEIGHT + GAP + index * (BRANCH_HEIGHT + GAP);
}
