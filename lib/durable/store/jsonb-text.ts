/** jsonb takes neither NUL nor half of a surrogate pair. For text that need not come back exactly. */
export function forJsonb(text: string): string {
  return text.replace(/[\0\p{Cs}]/gu, '\uFFFD');
}
