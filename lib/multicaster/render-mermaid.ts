import type { EventDescription, ListenerDescription } from './listener-description.js';

/**
 * Draws what `describeListeners()` returned as a Mermaid flowchart. Arrows are numbered in delivery order, and
 * dotted where the publisher does not wait for the listener.
 *
 * @example
 * ```ts
 * console.log(renderMermaid(multicaster.describeListeners()));
 * ```
 */
export function renderMermaid(description: readonly EventDescription[]): string {
  const lines = ['flowchart LR'];
  const nodes = new Map<string, string>();
  description.forEach(({ event, listeners }, index) => {
    lines.push(`  e${index}(["${escape(event)}"])`);
    listeners.forEach((listener, position) => {
      if (!nodes.has(listener.id)) {
        nodes.set(listener.id, `l${nodes.size}`);
        lines.push(`  ${nodes.get(listener.id)}["${escape(listener.id)}"]`);
      }
      const arrow = listener.async || listener.durable || listener.phase ? '-.->' : '-->';
      const label = escape([position + 1, ...traitsOf(listener)].join(', '));
      lines.push(`  e${index} ${arrow}|"${label}"| ${nodes.get(listener.id)}`);
    });
  });
  return `${lines.join('\n')}\n`;
}

function traitsOf({ phase, async, durable, conditional }: ListenerDescription): string[] {
  const traits = [
    phase?.toLowerCase().replace('_', ' '),
    async && 'async',
    durable && 'durable',
    conditional && 'conditional',
  ];
  return traits.filter((trait) => typeof trait === 'string');
}

// Mermaid reads syntax, Markdown and HTML even inside quotes, so all but plain characters become entity codes.
function escape(text: string): string {
  const plain = text.trim() === '' ? '(no name)' : text.replace(/[\p{Cc}\p{Cs}]/gu, '\uFFFD');
  return plain.replace(
    /[^A-Za-z0-9 ,.]|(?<=^ *\d+)\.|^ | (?= )/gu,
    (character) => `#${character.codePointAt(0)};`,
  );
}
