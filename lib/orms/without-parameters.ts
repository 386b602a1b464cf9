const DATA_EXCEPTION = /^22...$/;
// PostgreSQL quotes in the manner of the language of its messages.
const FROM_FIRST_QUOTE = /["«»„“].*/s;
// A shorter value would match ordinary words of the message.
const SHORTEST_HIDDEN_VALUE = 8;

/**
 * A new error with the message and the code alone. The parameters hold the event, and the libraries keep them in
 * fields and causes, as PostgreSQL does in `detail` and `where`.
 */
export function withoutParameters(error: unknown, values: readonly unknown[]): Error {
  const { code, message = error } = Object(error) as { code?: unknown; message?: unknown };
  let text = String(message);
  // These quote the value that was refused, which may be any part of a parameter.
  if (DATA_EXCEPTION.test(String(code))) text = text.replace(FROM_FIRST_QUOTE, '…');
  for (const value of values) {
    if (typeof value === 'string' && value.length >= SHORTEST_HIDDEN_VALUE)
      text = text.replaceAll(value, '…');
  }
  return Object.assign(new Error(text), code === undefined ? {} : { code });
}
