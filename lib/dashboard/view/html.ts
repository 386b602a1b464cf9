/** Markup that is ours. Only this file makes it, so all other text is escaped on its way into a page. */
class Html {
  constructor(readonly markup: string) {}
}

export type { Html };
export type Content = Html | string | number | false | undefined | readonly Content[];

const MEANS_SOMETHING_IN_HTML = /[&<>"'\r\n]/g;
// Control characters other than tabs and line breaks, and those that turn the text round.
const UNSEEN = /[^\P{Cc}\t\r\n]|[\p{Cs}\p{Bidi_Control}]/gu;

/** Strings in it stay text, between tags and in quoted attributes. `false` and `undefined` leave nothing. */
export function html(markup: TemplateStringsArray, ...contents: Content[]): Html {
  const parts = markup.map((part, index) => part.replace(/\n\s+/g, '\n') + render(contents[index]));
  return new Html(parts.join(''));
}

/** For the value of a field, which must come back from the browser as it is. */
export function exactly(text: string): Html {
  return new Html(escape(text));
}

function render(content: Content): string {
  if (content === false || content === undefined) return '';
  if (content instanceof Html) return content.markup;
  if (typeof content === 'object') return content.map(render).join('');
  return escape(String(content).replace(UNSEEN, spellOut));
}

function escape(text: string): string {
  return text.replace(MEANS_SOMETHING_IN_HTML, (character) => `&#${character.charCodeAt(0)};`);
}

function spellOut(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}
