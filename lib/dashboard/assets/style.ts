/** It is text and not a file, so that it is in every bundle. */
export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f5f6f9; --card: #fff; --line: #e0e3ea; --edge: #b9bfcc; --text: #1a1e29; --muted: #596174;
  --accent: #3049c8; --accent-wash: #ebeefd; --on-fill: #fff;
  --bad: #b3202a; --bad-wash: #fdebec; --warning: #875000; --warning-wash: #fff2d9;
  --held: #6a3bb5; --held-wash: #f1ebfc; --good: #17693c; --good-wash: #e3f5ea; --plain-wash: #eceef3;
  --mono: ui-monospace, SFMono-Regular, Menlo, Consolas, monospace;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #0f1218; --card: #181c25; --line: #2a303d; --edge: #4a5366; --text: #e7eaf0; --muted: #9ea7b9;
    --accent: #9aabff; --accent-wash: #222a4a; --on-fill: #0f1218;
    --bad: #ff9499; --bad-wash: #3d1d22; --warning: #f3c063; --warning-wash: #382c14;
    --held: #c7a8ff; --held-wash: #2e2448; --good: #72d69c; --good-wash: #163224; --plain-wash: #262c38;
  }
}
.bad { --tone: var(--bad); --wash: var(--bad-wash); }
.warning { --tone: var(--warning); --wash: var(--warning-wash); }
.held { --tone: var(--held); --wash: var(--held-wash); }
.good { --tone: var(--good); --wash: var(--good-wash); }

* { box-sizing: border-box; }
[hidden] { display: none !important; }
body { margin: 0; background: var(--page); color: var(--text); font: 0.875rem/1.5 system-ui, sans-serif; }
h1, h2, p, dl, dd, ul, ol, pre, figure { margin: 0; }
h1, h2, p, dd, pre, .name, td.text { overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; line-height: 1.25; letter-spacing: -0.01em; }
h2 { font-size: 1rem; }
a { color: var(--accent); text-underline-offset: 0.2em; }
:focus-visible { outline: 2px solid var(--accent); outline-offset: 2px; }
code, pre, .id, .message { font-family: var(--mono); font-size: 0.8125rem; font-weight: 400; }
.message, pre { white-space: pre-wrap; }
time:not(:only-child) + .hint { margin-left: 0.25rem; }
time, a.id, .unbroken { white-space: nowrap; }
.intro, .hint { color: var(--muted); }
.hint { font-size: 0.8125rem; }

/* The frame */
.top, main { padding-inline: max(1rem, 50% - 37rem); }
.top { display: flex; flex-wrap: wrap; align-items: center; gap: 0 1.5rem; background: var(--card); border-bottom: 1px solid var(--line); }
.brand { display: flex; align-items: center; gap: 0.6rem; padding-block: 0.75rem; font-size: 1rem; font-weight: 650; }
.top .buttons { margin-left: auto; }
.top nav { display: flex; flex-wrap: wrap; }
.top nav a { padding: 1rem 0.9rem 0.875rem; border-bottom: 2px solid transparent; color: var(--muted); font-weight: 550; text-decoration: none; outline-offset: -4px; }
.top nav a:hover { color: var(--text); }
.top nav a[aria-current='page'] { border-color: var(--accent); color: var(--text); }
.skip { position: absolute; top: -4rem; padding: 0.75rem 1rem; background: var(--card); }
.skip:focus { top: 0.25rem; }
main { padding-block: 1.5rem 3rem; }
html { overflow-anchor: none; }
#content, section, .stack { display: grid; grid-template-columns: minmax(0, 1fr); gap: 1rem; }
#content > .heading:first-child + .intro { margin-top: -0.6rem; }
section { gap: 0.6rem; }
#content > section { margin-top: 0.75rem; }
.heading { display: flex; flex-wrap: wrap; align-items: center; justify-content: space-between; gap: 0.5rem 1rem; }
.notice { margin-bottom: 1.25rem; padding: 0.75rem 1rem; border-radius: 10px; background: var(--wash); color: var(--tone); font-weight: 550; }
.refresh { display: flex; align-items: center; gap: 0.3rem; color: var(--muted); accent-color: var(--accent); }
.banners { position: fixed; inset: auto 0 0; }
.banners p:not(:empty) { padding: 0.75rem 1rem; background: var(--bad); color: var(--on-fill); font-weight: 600; text-align: center; }
.sending .button { opacity: 0.6; cursor: progress; }
.gone { opacity: 0.4; }
.gone .button { visibility: hidden; }
body.edited .buttons.when-applied, body:not(.edited) .when-edited { display: none; }
.when-edited { line-height: 2.125rem; }
/* The second tap of a double one, and a second click where no script runs, meet nothing. */
#notice ~ #content .button, .question .danger { animation: settle 0.5s; }
@keyframes settle { from, to { pointer-events: none; } }

/* Parts */
.card { background: var(--card); border: 1px solid var(--line); border-radius: 10px; }
.padded { display: grid; grid-template-columns: minmax(0, 1fr); gap: 0.5rem; padding: 1rem; }
.question { gap: 1rem; max-width: 44rem; padding: 1.25rem; }
.callout { display: flex; flex-wrap: wrap; align-items: center; justify-content: space-between; gap: 1rem; padding: 0.6rem 1rem; border-radius: 10px; background: var(--wash, var(--card)); }
.callout a { color: inherit; font-weight: 600; }
.obstacle { color: var(--bad); }
.empty { display: grid; gap: 0.4rem; padding: 3rem 1.25rem; text-align: center; }
.empty p { color: var(--muted); }
.badge { display: inline-block; padding: 0.1rem 0.55rem; border-radius: 1rem; background: var(--wash, var(--plain-wash)); color: var(--tone, var(--muted)); font-size: 0.75rem; font-weight: 600; white-space: nowrap; }
.intro .badge { margin-right: 0.25rem; border: 1px solid color-mix(in srgb, currentColor 25%, transparent); }
.name { display: flex; flex-wrap: wrap; align-items: baseline; gap: 0.1rem 0.5rem; font-weight: 600; }
.name a:not(.id) { color: inherit; }
.facts { display: flex; flex-wrap: wrap; gap: 0.75rem 2.5rem; }
#content > .facts { padding: 0.85rem 1rem; background: var(--card); border: 1px solid var(--line); border-radius: 10px; }
dt, th, .filters label, .tile span { color: var(--muted); font-size: 0.75rem; font-weight: 600; }
.buttons:not(td, th) { display: flex; flex-wrap: wrap; align-items: center; gap: 0.5rem; }
.button, select, main input { min-height: 2.125rem; padding: 0.3rem 0.8rem; border: 1px solid var(--edge); border-radius: 7px; background: var(--card); color: var(--text); font: inherit; }
.button { display: inline-flex; align-items: center; font-weight: 550; text-decoration: none; white-space: nowrap; cursor: pointer; }
.button:hover { box-shadow: 0 0 0 3px var(--accent-wash); }
.button.primary { border-color: var(--accent); background: var(--accent); color: var(--on-fill); }
.button.danger { border-color: var(--bad); background: var(--bad); color: var(--on-fill); }
.button.risky { color: var(--bad); }
.button.quiet { border-color: transparent; color: var(--accent); }

/* Tables */
.rows { width: 100%; border-spacing: 0; }
.rows :where(th, td) { padding: 0.6rem 0.5rem; text-align: left; }
.rows td { border-top: 1px solid var(--line); }
.rows :where(tr > :first-child) { padding-left: 1rem; }
.rows :where(tr > :last-child) { padding-right: 1rem; }
.rows :where(.lead) { min-width: 11rem; }
.wide :where(.text) { min-width: 9rem; }
.narrow { table-layout: fixed; }
.narrow th:nth-child(2):not(:last-child) { width: 26%; }
.rows .number, .rows .buttons { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
.rows :where(.number + :not(.number)) { padding-left: 1.25rem; }
.rows td:empty::after { content: '–' / ''; color: var(--edge); }
.rows td > a:not(.id, :hover), .name a:not(.id, :hover) { text-decoration: none; }
.rows .button { min-height: 1.75rem; padding-block: 0; font-size: 0.8125rem; }
.count { display: inline-block; min-width: 1.75rem; margin-right: -0.4rem; padding: 0.1rem 0.4rem; border-radius: 6px; background: var(--wash, var(--plain-wash)); color: var(--tone, var(--text)); font-weight: 600; text-align: center; }

/* Pages */
.tiles { display: grid; grid-template-columns: repeat(6, minmax(0, 1fr)); gap: 0.75rem; }
.tile { display: grid; padding: 0.7rem 1rem; color: var(--tone, var(--text)); text-decoration: none; }
.tile:hover { border-color: var(--edge); }
.tile strong { font-size: 1.625rem; line-height: 1.3; font-variant-numeric: tabular-nums; }
.group { display: flex; flex-wrap: wrap; align-items: center; gap: 0.75rem 2rem; padding: 1rem; }
.group > :first-child { flex: 1 1 20rem; min-width: 0; }
.group .message { font-size: 0.875rem; font-weight: 600; }
.group p.hint { display: flex; flex-wrap: wrap; gap: 0.15rem 1.25rem; margin-top: 0.35rem; }
.group .callout, .messages { width: 100%; }
.messages ul { padding: 0; list-style: none; overflow-wrap: anywhere; }
.messages .message { font-weight: 400; }
.filters { display: flex; flex-wrap: wrap; align-items: end; gap: 0.75rem; padding: 0.85rem 1rem 1rem; }
.filters > :not(.buttons) { display: grid; flex: 1 1 8rem; gap: 0.2rem; }
.filters select, .filters input { width: 100%; min-width: 0; height: 2.125rem; padding-inline: 0.5rem; }
::placeholder { color: var(--muted); }
.attempts { padding: 0; list-style: none; }
.attempts li { display: grid; gap: 0.25rem; padding: 0.75rem 1rem; }
.attempts li + li { border-top: 1px solid var(--line); }
summary { width: fit-content; color: var(--accent); font-size: 0.8125rem; cursor: pointer; }
pre { margin-top: 0.4rem; padding: 0.75rem; border-radius: 7px; background: var(--page); font-size: 0.75rem; }
.map { columns: 20rem; column-gap: 1rem; }
.map .card { margin-bottom: 1rem; padding: 1rem; break-inside: avoid; }
.map h2 { padding: 0.45rem 0.75rem; border-radius: 8px; background: var(--text); color: var(--card); font: 700 0.8125rem/1.5 var(--mono); }
.map small { display: block; font-size: 0.75rem; font-weight: 400; }
.map ol { padding: 0 0 0 1rem; list-style: none; }
.map li { position: relative; padding: 0.6rem 0 0 1.5rem; border-left: 1px solid var(--muted); }
.map li::before { content: ''; position: absolute; top: 0; left: -1px; width: 1.5rem; height: 1.75rem; border: solid var(--muted); border-width: 0 0 1px 1px; }
.map li.later::before { border-bottom-style: dashed; }
.map li:last-child { border-color: transparent; }
.map .box { padding: 0.4rem 0.75rem; border: 1px solid var(--edge); border-radius: 8px; }
.map .name a { color: var(--accent); }
.map form { margin-block: 0.35rem 0.25rem; }

/* Graphs */
svg { display: block; width: 100%; overflow: visible; }
svg .delivered { fill: var(--accent); opacity: 0.7; }
svg .errors { fill: var(--bad); }
svg .line { stroke: var(--muted); vector-effect: non-scaling-stroke; }
svg .marks { stroke: var(--bad); stroke-width: 3px; vector-effect: non-scaling-stroke; }
svg rect { fill: transparent; }
svg rect:hover { fill: var(--text); opacity: 0.12; }
.graph svg { width: clamp(4rem, 30vw - 14.5rem, 9rem); height: 2.25rem; }
.graphs { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)); gap: 1rem; }
figcaption { display: flex; flex-wrap: wrap; align-items: baseline; gap: 0 0.75rem; }
.plot { display: grid; gap: 0.35rem; }
.plot svg { height: 9rem; }
.axis { display: grid; grid-template-columns: repeat(4, 1fr); border-top: 1px solid var(--line); }
.axis span { padding-left: 0.3rem; border-left: 1px solid var(--edge); }

@media (max-width: 62rem) {
  .tiles { grid-template-columns: repeat(auto-fit, minmax(max(5.5rem, 30%), 1fr)); gap: 0.5rem; }
  .tile { padding: 0.5rem 0.75rem; }
  .tile strong { font-size: 1.125rem; }
  .wide, .wide tbody { display: block; }
  .wide thead, .wide td:empty { display: none; }
  .wide tbody tr { position: relative; display: flex; flex-wrap: wrap; gap: 0.5rem 1.25rem; padding: 0.85rem 1rem; }
  .wide tr + tr { border-top: 1px solid var(--line); }
  .wide td { min-width: 0; padding: 0; border: 0; }
  .wide td:not(.lead, .buttons)::before { content: attr(data-title); display: block; color: var(--muted); font-size: 0.75rem; }
  .wide .lead { width: 100%; }
  .wide .graph { width: 100%; }
  .wide .graph svg { width: min(100%, 24rem); }
  .wide .number { text-align: left; }
  .wide .buttons { position: absolute; top: 0.85rem; right: 1rem; }
  .wide tr:has(.buttons) .lead { min-height: 2rem; padding-right: 5.5rem; }
  .count { padding-block: 0; }
  .button { min-height: 2.5rem; }
  .wide .button { min-height: 2.25rem; }
}
@media (max-width: 40rem) {
  time, .unbroken, .button, .badge { white-space: normal; }
  .heading > *, main form, main input { min-width: 0; max-width: 100%; }
  .top nav { order: 2; width: 100%; }
  .top nav a { flex: auto; padding: 0.6rem 0.3rem; text-align: center; }
  .filters select, .filters input, main input { height: 2.5rem; font-size: 1rem; }
}
/* A phone with large text. */
@media (max-width: 16rem) {
  .wide .buttons { position: static; }
  .map ol { padding-left: 0; }
  .map .card, .map .box { padding-inline: 0.4rem; }
  .wide tr:has(.buttons) .lead { padding-right: 0; }
}
`;
