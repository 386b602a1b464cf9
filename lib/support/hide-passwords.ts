const USER = String.raw`://[^\s:/@"[]*:`;
/** What follows the colon in `https://example.com:8443/@alice`. */
const PORT = String.raw`\d{1,5}[/?#\\,;)'>]`;
/** Up to the last `@` before the path. One that holds a slash, against the rules of URLs, ends at the first `@`. */
const PASSWORD = String.raw`[^\s"/]*(?=@)|[^\s"@]*(?=@)`;

const IN_AUTHORITY = new RegExp(`(${USER})(?!${PORT})(?:${PASSWORD})`, 'g');
const IN_QUERY = /([?&]password=)[^\s&"\\]*/gi;

/** Clients put the URL that they could not reach into their errors. */
export function hidePasswords(text: string): string {
  return text.replace(IN_AUTHORITY, '$1***').replace(IN_QUERY, '$1***');
}
